"""What a model's parameters mean, and how to give them in km, minutes and km/h."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from rainfield.data.storm import Storm


class Meaning(NamedTuple):
    """A parameter in a few words. Its value times `factor` is in `unit`."""

    text: str = ""
    unit: str = ""
    factor: float = 1.0
    own_unit: str = ""
    """The unit in which the model takes it, and its prior."""


def converted(meanings: Mapping[str, tuple[str, str]], storm: Storm) -> dict[str, Meaning]:
    """From each parameter's description and own unit. Other units than those below are kept."""
    dy, dx = (abs(step) / 1000 for step in storm.spacing)
    km = math.sqrt(dx * dy)
    units = {"cells": ("km", km), "cells east": ("km", dx), "cells north": ("km", dy)}
    units |= {"hours": ("min", 60.0)}
    if seconds := storm.dataset.attrs.get("interval_seconds"):
        units |= {"scans": ("min", seconds / 60), "per scan": ("per hour", 3600 / seconds)}
        units |= {"cells per scan": ("km/h", km * 3600 / seconds)}
    return {
        name: Meaning(text, *units.get(unit, (unit, 1.0)), unit)
        for name, (text, unit) in meanings.items()
    }
