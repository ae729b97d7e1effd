"""The `car-shift` model."""
