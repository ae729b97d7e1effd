"""The ensemble Kalman filter and smoother, for any dynamics. Start with `enks`."""
