"""Kernels of the `spectral` model."""
