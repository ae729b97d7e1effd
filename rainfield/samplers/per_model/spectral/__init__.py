"""Samplers of the `spectral` model."""
