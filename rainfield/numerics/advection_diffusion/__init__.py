"""Kernels of the `advection-diffusion` model."""
