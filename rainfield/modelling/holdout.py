"""How a model predicts held-out readings from one fit, which spares `compare` its refits."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pymc as pm

from rainfield.data.storm import Storm
from rainfield.distributions.observation import ObservationModel
from rainfield.errors import RainfieldError
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.prior_text import from_text, upgraded
from rainfield.modelling.priors import MADE_BY_FUNCTION

LONGEST = 400
"""Scans. The algebra of a gauge's series grows with their cube, so longer storms are refitted."""

type Redraw = Callable[[np.ndarray, np.random.Generator], np.ndarray]
"""From the numbers of some draws to new replicates in mm/h, (chain, draw, time, station)."""


class Origin(NamedTuple):
    """Where a forecast starts."""

    scan: int
    """The number of the last scan that it may see."""
    steps: int
    window: int
    """The most scans that it need learn from."""

    def past(self, storm: Storm) -> Storm:
        """The scans that a fit for this forecast is given."""
        return storm.select(until=storm.time[self.scan], last=self.window)

    def past_radar(self, storm: Storm) -> Storm:
        """The same without the gauges."""
        return self.past(Storm(storm.dataset.isel(station=[], missing_dims="ignore")))


class LeftOut(NamedTuple):
    """What one posterior draw says of each gauge given the others, the field integrated out."""

    log_likelihood: np.ndarray
    """Of each gauge's whole series, (station,), but for a term that all draws share."""
    readings: np.ndarray
    """Predictions of those series in mm/h, (replicate, time, station)."""
    marginal: ObservationModel | None = None
    """The distribution of each reading given all other readings, if it has a closed form."""


class Deviance(NamedTuple):
    """−2 log p(gauge readings | parameters) in mm/h, with the field integrated out."""

    draws: np.ndarray
    at_mean: float


class Holdout:
    """A model's shortcuts. A method gives None where it has none, and `compare` then refits."""

    sees_later_scans = False
    """Whether `forecasts` takes its parameters from the whole fit. If so, refits are preferred."""

    def gauges(
        self, fit: Fitted, replicates: int, rng: np.random.Generator
    ) -> Iterator[LeftOut] | None:
        """One result for each kept draw."""
        return None

    def forecasts(
        self, fit: Fitted, origins: Sequence[Origin], members: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray] | None:
        """For each origin, forecasts (member, lead, y, x) of what the radar reads.

        The state must not have seen later scans.
        """
        return None

    def deviance(self, fit: Fitted) -> Deviance | None:
        """Only where it is exact."""
        return None

    def replicates(self, fit: Fitted) -> Redraw | None:
        """New replicates of the gauges, where those that a fit stored may be of another kind."""
        return None


def normal_priors(fit: Fitted, *names: str) -> dict[str, tuple[float, float]]:
    """The mean and sd of those of these parameters whose priors are normal.

    A coefficient with such a prior can be integrated out with the field. That steadies the
    importance weights, since a few gauges alone may decide its value.
    """
    found = {}
    priors = fit.group("prior")
    for name in names:
        # A function may have tied the parameter to others, which its text does not show.
        if name in priors and fit.settings.get(name) != MADE_BY_FUNCTION:
            text = priors[name].attrs["prior"]  # of the graph, whatever the setting says
            with suppress(RainfieldError):
                node = from_text(name, upgraded(text, text)).owner
                if isinstance(node.op, pm.Normal):
                    mean, sd = (p.eval(mode="FAST_COMPILE") for p in node.op.dist_params(node))
                    found[name] = float(mean), float(sd)
    return found
