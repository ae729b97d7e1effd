"""What a fit says about the rain: on the grid, at points and over catchments."""
