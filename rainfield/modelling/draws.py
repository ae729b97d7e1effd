"""What a model's draws say of the readings and of the rain."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rainfield.distributions.observation import ObservationModel

type Labelled = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Arrays by name, each with the names of its dimensions."""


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
