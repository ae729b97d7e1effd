"""Radar files and arrays to rain rates on a regular grid and clock."""
