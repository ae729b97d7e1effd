"""What a model tells the reader of a report."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from rainfield.modelling.fitted import Fitted
from rainfield.modelling.meanings import Meaning, converted
from rainfield.modelling.protocols.declared import Declared


class Describing(Declared):
    """By default, its parameters go by their names alone."""

    meanings: Mapping[str, tuple[str, str]] = MappingProxyType({})
    """For the report, a few words on each parameter and its unit, such as "cells" or "scans"."""

    def parameter_meanings(self, fit: Fitted) -> dict[str, Meaning]:
        """Turn the grid cells and scans of `meanings` into km and minutes.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.

        Returns
        -------
        dict
            For each parameter, its description, its unit, and the factor that converts to that
            unit.
        """
        return converted(self.meanings, fit.storm)

    def cautions(self, fit: Fitted) -> list[str]:
        """Find whatever in this posterior should worry its user.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.

        Returns
        -------
        list of str
            Sentences for the user. Convergence is judged elsewhere.
        """
        return []

    def motion(self, fit: Fitted) -> xr.Dataset | None:
        """Give the storm's velocity, if the model has one.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.

        Returns
        -------
        xarray.Dataset or None
            Draws of `eastward` and `northward` in km/h, with the dimension `sample`, and `time`, or
            `y` and `x`, or all three.
        """
        return None


def motion_dataset(eastward: np.ndarray, northward: np.ndarray, **coords: Any) -> xr.Dataset:
    """What `Workflow.motion` returns, from speeds in km/h along `sample` and then `coords`."""
    dims = ("sample", *coords)
    units = {"units": "km h-1"}
    speeds = {"eastward": (dims, eastward, units), "northward": (dims, northward, units)}
    return xr.Dataset(speeds, coords)
