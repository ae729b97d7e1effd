"""Gauge tables and files to rain rates on the radar's grid and clock."""
