"""Kernels of the `car-shift` model."""
