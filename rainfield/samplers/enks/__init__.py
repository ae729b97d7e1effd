"""The ensemble Kalman smoother, as PyMC step methods."""
