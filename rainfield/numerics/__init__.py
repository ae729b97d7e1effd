"""NumPy and numba kernels. Nothing here imports PyMC or the rest of rainfield."""
