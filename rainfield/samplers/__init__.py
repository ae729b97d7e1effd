"""PyMC step methods and sequential filters."""

from rainfield.samplers.enks import EnKS, EnKSGibbs
from rainfield.samplers.exact import Exact

__all__ = ["EnKS", "EnKSGibbs", "Exact"]
