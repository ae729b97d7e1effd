"""PyMC step methods and sequential filters."""

from rainfield.samplers.enks.gibbs import EnKS, EnKSGibbs
from rainfield.samplers.enks.iterated import IteratedEnKS
from rainfield.samplers.enks.marginal import MarginalEnKS
from rainfield.samplers.exact.step import Exact
from rainfield.samplers.field_gibbs.step import FieldGibbs
from rainfield.samplers.per_model.car_shift.gibbs import CarShiftGibbs
from rainfield.samplers.per_model.gauge_regression.gibbs import GaugeGibbs

__all__ = [
    "CarShiftGibbs",
    "EnKS",
    "EnKSGibbs",
    "Exact",
    "FieldGibbs",
    "GaugeGibbs",
    "IteratedEnKS",
    "MarginalEnKS",
]
