"""How a model predicts the rain on the grid, in the past and ahead."""

import math
from collections.abc import Iterator

import numpy as np

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling.draws import Fields
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.generic import rain_draws
from rainfield.modelling.protocols.sampling import BYTES_PER_PAIR, BYTES_PER_READING, Sampling


class GridPrediction(Sampling):
    """By default, the past is the `rain` of the model's draws, and there is no forecast."""

    needs_future_radar: bool = False
    """Whether `forecast` must be given a radar nowcast."""
    explains_radar: bool = True
    """False if the model has no likelihood for the radar, and so cannot predict its readings."""
    joint_hindcast: bool = False
    """Whether each draw of `hindcast` is one history of the rain, in all cells and scans."""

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

    def hindcast_radar(self, fit: Fitted, rng: np.random.Generator) -> Iterator[np.ndarray | None]:
        """Draw what the radar might have read. By default that is the `radar` of `hindcast`.

        Parameters
        ----------
        fit : Fitted
            A fit of this model.
        rng : numpy.random.Generator
            The source of all random numbers.

        Yields
        ------
        numpy.ndarray or None
            For each fitted scan in turn, rates in mm/h: (sample, y, x). None if it cannot say.
        """
        return (fields.radar for fields in self.hindcast(fit, rng))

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
        if not self.joint_hindcast or self.samplers[fit.sampler].sequential:
            raise RainfieldError(
                f"A fit of {self.name} by the {fit.sampler} sampler has no joint draws of past "
                "rain, which members, depths and catchment averages need. Leave those out, or "
                "fit spectral."
            )
        rain = [fields.rain.astype(np.float32) for fields in self.hindcast(fit, rng)]
        order = np.resize(rng.permutation(len(rain[0])), members)
        return (np.stack([scan[sample] for scan in rain]) for sample in order)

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
        return cells * (BYTES_PER_READING * storm.shape[0] + BYTES_PER_PAIR * storm.gauge.shape[1])
