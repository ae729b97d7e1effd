"""PyMC distributions for rain: latent fields, and the ways instruments read them."""

from rainfield.distributions.car import LatticeCAR, ShiftedCAR
from rainfield.distributions.fourier_field import AdvectionDiffusion
from rainfield.distributions.layers import AdvectedLayers
from rainfield.distributions.rounded import RoundedLogNormal
from rainfield.distributions.separable import SeparableProcess
from rainfield.distributions.state_space import StateSpace
from rainfield.distributions.tobit import Tobit
from rainfield.distributions.zero_inflated import ZeroInflatedLogNormal
from rainfield.numerics.spectral.layers import Layer

__all__ = [
    "AdvectedLayers",
    "AdvectionDiffusion",
    "LatticeCAR",
    "Layer",
    "RoundedLogNormal",
    "SeparableProcess",
    "ShiftedCAR",
    "StateSpace",
    "Tobit",
    "ZeroInflatedLogNormal",
]
