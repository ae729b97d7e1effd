"""PyMC step methods and sequential filters."""
