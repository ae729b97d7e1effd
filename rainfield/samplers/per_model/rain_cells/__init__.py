"""Samplers of the `rain-cells` model."""
