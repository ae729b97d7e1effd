"""How a model makes a storm."""

from typing import Any

import numpy as np
import pymc as pm

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling.draws import Labelled
from rainfield.modelling.protocols.declared import Declared
from rainfield.numerics.values import Values


class Simulating(Declared):
    """By default it makes none."""

    simulation_size: tuple[int, int, int, int] = (12, 32, 32, 8)
    """Scans, rows, columns and gauges of a simulated storm, by default."""

    def simulate(
        self, template: Storm, rng: np.random.Generator, **settings: Any
    ) -> tuple[Storm, Labelled]:
        """Draw a storm from the model.

        Parameters
        ----------
        template : Storm
            Gives the grid, the times and the gauges' locations.
        rng : numpy.random.Generator
            The source of all random numbers.
        **settings : Any
            The model's settings.

        Returns
        -------
        tuple of Storm and dict
            The storm, and its true values by name, each as a pair of dimensions and array.
        """
        raise RainfieldError(
            f"{self.name} cannot simulate a storm: its workflow has no method simulate. Add one, "
            "or simulate from another model."
        )


def true_values(model: pm.Model, values: Values) -> Labelled:
    """Values of a model's variables along their dimensions, as `simulate` returns them."""
    dims = model.named_vars_to_dims
    return {name: (tuple(dims.get(name, ())), np.asarray(value)) for name, value in values.items()}
