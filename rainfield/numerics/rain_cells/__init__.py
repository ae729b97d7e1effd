"""Kernels of the `rain-cells` model."""
