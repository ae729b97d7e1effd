"""Bayesian spatio-temporal rainfall models: radar-gauge merging and probabilistic nowcasts."""

import lazy_loader

# The public names are listed in __init__.pyi and imported on first use, because PyMC takes longer
# to import than `rainfield --help` may take in all.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
