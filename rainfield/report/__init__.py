"""Plots of storms, fits and their results, and the HTML report that gathers them."""

import lazy_loader

# Imported on first use, so that plotting a storm does not wait for PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
