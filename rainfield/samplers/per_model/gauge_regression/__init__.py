"""Samplers of the regressions of gauges on the radar: `rounded-gauge` and `kriged-kalman`."""
