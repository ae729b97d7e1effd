"""What fitting, prediction and comparison ask of a model, so that they never need its name."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.distributions.observation import ObservationModel
from rainfield.errors import RainfieldError
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.generic import gauge_draws, jittered_start, rain_draws
from rainfield.modelling.holdout import Holdout
from rainfield.modelling.meanings import Meaning, converted
from rainfield.modelling.piecewise import Piecewise
from rainfield.modelling.sampler_kinds import Filter, Mcmc, Sampler, nuts
from rainfield.numerics.values import Values

type Labelled = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Arrays by name, each with the names of its dimensions."""
_BYTES_PER_READING = 200.0
_BYTES_PER_PAIR = 24.0
"""The second is for a gauge together with a cell, or with another gauge."""


def keep_unstored(rng: np.random.Generator) -> Labelled:
    """Stands for keeping the workflow's `unstored` variables as they are."""
    return {}


@dataclass(frozen=True)
class Draw:
    """What one posterior draw says. A fit keeps summaries of these, not the draws themselves."""

    radar: ObservationModel | None = None
    """The distribution of the radar readings, (time, y, x), if the model explains them."""
    gauge: ObservationModel | None = None
    """The distribution of the gauge readings, (time, station), if the model explains them."""
    rain: np.ndarray | None = None
    """Ground rain in mm/h, (time, y, x), for running moments; None if `hindcast` is to do."""
    average: Labelled = field(default_factory=dict)
    """Further arrays whose mean and sd over all draws go into the fit's group `summary`."""
    keep: Callable[[np.random.Generator], Labelled] = keep_unstored
    """What prediction needs. It is called for a bounded set of draws, for the group `kept`."""


class Fields(NamedTuple):
    """Draws of the rain on the grid.

    Parameters
    ----------
    rain : numpy.ndarray
        The rain at the ground, in mm/h.
    radar : numpy.ndarray or None
        What the radar would read, in mm/h, if the model says.
    """

    rain: np.ndarray
    radar: np.ndarray | None


class Workflow(ABC):
    """A model together with its samplers and the way it predicts.

    A subclass needs only `build`, the model's function, and the method `generated_quantities`. It
    is then sampled by NUTS, and predicts at gauges; and on the grid, if its draws have `rain`.
    Whatever it has no method for, such as `forecast` or `simulate`, is refused by name.

    Examples
    --------
    A model whose draws say that the rain is the radar times an unknown factor:

    >>> import numpy as np
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> from rainfield.models import Draw, Workflow, declares
    >>> @declares("factor")
    ... def factor(storm):
    ...     radar = storm.radar.values[:, *storm.gauge_cells]
    ...     with pm.Model() as model:
    ...         pm.Normal("gauge", pm.LogNormal("factor") * radar, 1, observed=storm.gauge.values)
    ...     return model
    >>> class Factor(Workflow):
    ...     build = factor
    ...     def generated_quantities(self, model):
    ...         radar = model.declaration.storm.radar.values
    ...         return lambda values: Draw(rain=values["factor"] * radar)
    >>> storm = rf.simulate("rounded-gauge", random_seed=1)
    >>> draw = Factor().generated_quantities(factor(storm))({"factor": 2.0})
    >>> np.allclose(draw.rain, 2 * storm.radar)
    True
    """

    name: str
    """By default, the one given to `declares`."""
    build: Callable[..., pm.Model]
    """The model's public function, wrapped by `declares`."""
    samplers: Mapping[str, Sampler] = MappingProxyType({"nuts": Mcmc(nuts, tune=1000)})
    """By name; the first is the default."""
    unstored: tuple[str, ...] = ()
    """Variables too large for the posterior group."""
    fixable_arrays: tuple[str, ...] = ()
    """Arrays whose values, if given by `pm.do` or `pm.set_data`, samplers and predictions use."""
    simulation_size: tuple[int, int, int, int] = (12, 32, 32, 8)
    """Scans, rows, columns and gauges of a simulated storm, by default."""
    needs_future_radar: bool = False
    """Whether `forecast` must be given a radar nowcast."""
    joint_hindcast: bool = False
    """Whether each draw of `hindcast` is one history of the rain, in all cells and scans."""
    point_members: int = 2000
    point_treatment: str = ""
    """The default members of the method `forecast_at`, and how it treats a time or a place."""
    holdout: Holdout = Holdout()
    """How it predicts held-out readings without refits. By default `compare` fits again."""
    former_defaults: Mapping[str, Any] = MappingProxyType({})
    """Release 1's values of the settings that are new or have new defaults, for stored work."""
    meanings: Mapping[str, tuple[str, str]] = MappingProxyType({})
    """For the report, a few words on each parameter and its unit, such as "cells" or "scans"."""
    max_rhat: float = 1.01
    min_ess: float = 400
    """What the scalar parameters must reach. A model may ask for more than this, never less."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "build" in vars(cls) and hasattr(cls.build, "model_name"):
            cls.name = vars(cls).get("name", cls.build.model_name)
            cls.build = staticmethod(cls.build)

    @abstractmethod
    def generated_quantities(self, model: pm.Model) -> Callable[[Values], Draw]:
        """Say what a posterior draw implies for the readings and the rain.

        Parameters
        ----------
        model : pymc.Model
            What `build` returned.

        Returns
        -------
        callable
            Takes one draw's variables by name, fixed parameters among them, and returns a `Draw`.
        """

    def check_kernels(self, model: pm.Model) -> None:  # noqa: B027
        """Refuse a model that this workflow's own code would not follow.

        Every fit calls this as it starts. A workflow that predicts from the model's graph alone
        has nothing to check.

        Parameters
        ----------
        model : pymc.Model
            What `build` returned.
        """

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

    def complete(self, fit: Fitted, values: Values, rng: np.random.Generator) -> Values:
        """Supply the model's free variables that a kept draw lacks.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.
        values : dict of numpy.ndarray
            One kept draw's variables, by name.
        rng : numpy.random.Generator
            The source of all random numbers.

        Returns
        -------
        dict of numpy.ndarray
            Those variables by name, computed or drawn given `values`.
        """
        return {}

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        """Draw the past rain on the grid.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.
        rng : numpy.random.Generator
            The source of all random numbers.

        Yields
        ------
        Fields
            For each fitted scan in turn, rates in mm/h: (sample, y, x).
        """
        return (Fields(rain, None) for rain in rain_draws(self, fit, rng).swapaxes(0, 1))

    def predict_gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw what gauges at other locations would have read.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.
        x, y : numpy.ndarray
            The locations, in the storm's metres.
        rng : numpy.random.Generator
            The source of all random numbers.

        Returns
        -------
        numpy.ndarray
            Rates in mm/h: (sample, time, site).
        """
        return gauge_draws(self, fit, x, y, rng)

    def forecast(
        self,
        fit: Fitted,
        steps: int,
        members: int,
        rng: np.random.Generator,
        radar: np.ndarray | None,
    ) -> Fields:
        """Draw the next scans.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.
        steps : int
            The number of scans.
        members : int
            The number of members.
        rng : numpy.random.Generator
            The source of all random numbers.
        radar : numpy.ndarray or None
            A radar nowcast in mm/h, of the result's shape, if the model `needs_future_radar`.

        Returns
        -------
        Fields
            Rates in mm/h: (member, time, y, x).
        """
        raise RainfieldError(
            f"{self.name} cannot nowcast: its workflow has no method forecast. Add one, or fit "
            "spectral."
        )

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
        return _BYTES_PER_READING * (storm.radar.size + storm.gauge.size) + _BYTES_PER_PAIR * pairs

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

    def prediction_memory(self, storm: Storm, ahead: bool) -> float:
        """Estimate the memory that a merge or a nowcast needs.

        Parameters
        ----------
        storm : Storm
            The data.
        ahead : bool
            True for a nowcast.

        Returns
        -------
        float
            Bytes, beside those of the members and summaries.
        """
        cells = math.prod(storm.shape[1:])
        return cells * (
            _BYTES_PER_READING * storm.shape[0] + _BYTES_PER_PAIR * storm.gauge.shape[1]
        )

    def hindcast_members(
        self, fit: Fitted, members: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Joint draws in space and time of the rain over the fitted scans, each (time, y, x).

        If `joint_hindcast`, they are the draws of `hindcast`, none repeated before all are used.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.
        members : int
            The number of members.
        rng : numpy.random.Generator
            The source of all random numbers.

        Yields
        ------
        numpy.ndarray
            One member's rates in mm/h: (time, y, x).
        """
        if not self.joint_hindcast or isinstance(self.samplers[fit.sampler], Filter):
            raise RainfieldError(
                f"A fit of {self.name} by the {fit.sampler} sampler has no joint draws of past "
                "rain, which members, depths and catchment averages need. Leave those out, or "
                "fit spectral."
            )
        rain = [fields.rain.astype(np.float32) for fields in self.hindcast(fit, rng)]
        order = np.resize(rng.permutation(len(rain[0])), members)
        return (np.stack([scan[sample] for scan in rain]) for sample in order)

    def predict_sites(
        self,
        fit: Fitted,
        x: np.ndarray,
        y: np.ndarray,
        scans: np.ndarray,
        rng: np.random.Generator,
        *,
        rates: np.ndarray | None = None,
        future: np.ndarray | None = None,
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Draw what gauges would read at any locations and times.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.
        x, y : numpy.ndarray
            The locations, in the storm's metres.
        scans : numpy.ndarray
            The times, ascending, in scans from the first. They need not be whole.
        rng : numpy.random.Generator
            The source of all random numbers.
        rates : numpy.ndarray, optional
            The radar there in mm/h, (time, site), if the user gave it.
        future : numpy.ndarray, optional
            Otherwise, the radar after the last scan in mm/h, (member, time, y, x), if the user gave
            a nowcast and the model needs it.

        Yields
        ------
        tuple of slice and numpy.ndarray
            A few of the locations at a time, and their rates in mm/h: (sample, time, site).
        """
        raise RainfieldError(
            f"{self.name} has no predictions between scans. Use rainfield.predict_sites."
        )

    def forecast_at(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, hours: np.ndarray, members: int, seed: int
    ) -> np.ndarray:
        """Forecast the rain at any locations and lead times.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.
        x, y : numpy.ndarray
            The locations, in the storm's metres.
        hours : numpy.ndarray
            The lead times, in hours after the last scan.
        members : int
            The number of members.
        seed : int
            The seed of the random numbers.

        Returns
        -------
        numpy.ndarray
            Rates in mm/h: (member, lead, place).
        """
        raise RainfieldError(
            f"{self.name} forecasts whole cells and scans only. Use rainfield.forecast_at."
        )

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
