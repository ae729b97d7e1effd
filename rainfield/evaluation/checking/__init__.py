"""Checks of one fit: of its residuals against replicates, and of what its priors decide."""
