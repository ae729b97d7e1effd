"""PyMC step methods and sequential filters."""

from rainfield.samplers.car_gibbs import CarShiftGibbs
from rainfield.samplers.enks import EnKS, EnKSGibbs
from rainfield.samplers.exact import Exact
from rainfield.samplers.gauge_gibbs import GaugeGibbs

__all__ = ["CarShiftGibbs", "EnKS", "EnKSGibbs", "Exact", "GaugeGibbs"]
