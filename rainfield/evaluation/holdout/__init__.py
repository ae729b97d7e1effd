"""Predictions of data that a fit has not seen."""
