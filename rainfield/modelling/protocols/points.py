"""How a model predicts at points: new gauges, held-out ones, and times between scans."""

from collections.abc import Iterator

import numpy as np

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.generic import gauge_draws
from rainfield.modelling.holdout import Holdout
from rainfield.modelling.protocols.declared import Declared


class PointPrediction(Declared):
    """By default, a new gauge is predicted by declaring the model again with that gauge in it."""

    holdout: Holdout = Holdout()
    """How it predicts held-out readings without refits. By default `compare` fits again."""
    point_members: int = 2000
    """The default members of the method `forecast_at`."""
    point_treatment: str = ""
    """How the model treats a time or a place, in words."""

    def without_gauges(self, storm: Storm, stations: tuple[int, ...]) -> Storm:
        """Leave some gauges out of a storm, so that `predict_gauges` can be scored on them.

        Parameters
        ----------
        storm : Storm
            The data.
        stations : tuple of int
            The gauges' numbers.

        Returns
        -------
        Storm
            With none of their readings. By default the gauges themselves are gone.
        """
        others = np.delete(np.arange(storm.gauge.shape[1]), stations)
        return Storm(storm.dataset.isel(station=others))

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
