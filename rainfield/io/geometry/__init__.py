"""Places on the Earth: points, catchments, outlines and coasts."""
