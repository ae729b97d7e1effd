"""How a model is fitted: its samplers, where they start, and what they need."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm

from rainfield.data.storm import Storm
from rainfield.modelling.generic import jittered_start
from rainfield.modelling.piecewise import Piecewise
from rainfield.modelling.protocols.declared import Declared
from rainfield.modelling.sampler_kinds import Mcmc, Sampler, nuts
from rainfield.numerics.values import Values

BYTES_PER_READING = 200.0
BYTES_PER_PAIR = 24.0
"""For a gauge together with a cell, or with another gauge."""


class Sampling(Declared):
    """By default NUTS, from PyMC's own initial point."""

    samplers: Mapping[str, Sampler] = MappingProxyType({"nuts": Mcmc(nuts, tune=1000)})
    """By name; the first is the default."""
    unstored: tuple[str, ...] = ()
    """Variables too large for the posterior group."""
    max_rhat: float = 1.01
    """The R-hat that the scalar parameters must reach. A model may ask for less, never more."""
    min_ess: float = 400
    """The ESS that the scalar parameters must reach. A model may ask for more, never less."""

    def start(self, model: pm.Model, rng: np.random.Generator) -> Values:
        """Choose where one chain starts. Chains should start far apart.

        Parameters
        ----------
        model : pymc.Model
            What `build` returned.
        rng : numpy.random.Generator
            The source of all random numbers.

        Returns
        -------
        dict of numpy.ndarray
            Values by name. Variables left out start at PyMC's initial point.
        """
        return jittered_start(model, rng)

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        """Estimate the memory that one chain's sampler needs.

        Parameters
        ----------
        storm : Storm
            The data.
        sampler : str
            A key of `samplers`.
        settings : mapping
            The model's settings and the sampler's options.

        Returns
        -------
        float
            Bytes.
        """
        pairs = storm.gauge.shape[1] ** 2
        return BYTES_PER_READING * (storm.radar.size + storm.gauge.size) + BYTES_PER_PAIR * pairs

    def piecewise(self, sampler: str, settings: Mapping[str, Any]) -> Piecewise | None:
        """Say how the model takes a large storm in pieces.

        Parameters
        ----------
        sampler : str
            A key of `samplers`.
        settings : mapping
            The model's settings and the sampler's options.

        Returns
        -------
        Piecewise or None
            None if, with this sampler and these settings, it must take the storm whole.
        """
        return None
