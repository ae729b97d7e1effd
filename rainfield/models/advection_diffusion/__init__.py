"""The `advection-diffusion` model."""
