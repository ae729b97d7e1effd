"""Kernels of a Gaussian field on a periodic grid, for `advection-diffusion` and `spectral`."""
