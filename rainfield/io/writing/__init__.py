"""Writing results: atomically, in blocks, as rasters and as tables."""
