"""The `rain-cells` model."""
