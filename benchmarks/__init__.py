"""The measured figures of the manual. `make bench` runs those of time and memory."""
