"""Fitting a large storm as many small ones."""
