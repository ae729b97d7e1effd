"""Following a folder of arriving scans, and gauge tables that grow."""
