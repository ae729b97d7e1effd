"""Speed, memory and accuracy figures. `make bench` runs them all."""
