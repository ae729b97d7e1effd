"""PyMC step methods and sequential filters."""

from rainfield.samplers.car_shift.gibbs import CarShiftGibbs
from rainfield.samplers.fourier.enks import EnKS, EnKSGibbs
from rainfield.samplers.fourier.exact import Exact
from rainfield.samplers.fourier.iterated import IteratedEnKS
from rainfield.samplers.gauge_regression.gibbs import GaugeGibbs

__all__ = ["CarShiftGibbs", "EnKS", "EnKSGibbs", "Exact", "GaugeGibbs", "IteratedEnKS"]
