"""The `spectral` model."""
