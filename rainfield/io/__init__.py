"""Files to a Storm, and results to files."""
