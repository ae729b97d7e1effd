"""PyMC distributions for rain: latent fields, and the ways instruments read them."""

from rainfield.distributions.spectral_field import AdvectionDiffusion
from rainfield.distributions.tobit import Tobit

__all__ = ["AdvectionDiffusion", "Tobit"]
