"""Samplers of the `car-shift` model."""
