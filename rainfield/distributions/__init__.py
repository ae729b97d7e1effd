"""PyMC distributions for rain: latent fields, and the ways instruments read them."""

from rainfield.distributions.car import LatticeCAR, ShiftedCAR
from rainfield.distributions.rounded import RoundedLogNormal
from rainfield.distributions.spectral_field import AdvectionDiffusion
from rainfield.distributions.tobit import Tobit
from rainfield.distributions.zero_inflated import ZeroInflatedLogNormal

__all__ = [
    "AdvectionDiffusion",
    "LatticeCAR",
    "RoundedLogNormal",
    "ShiftedCAR",
    "Tobit",
    "ZeroInflatedLogNormal",
]
