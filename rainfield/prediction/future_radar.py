"""The nowcast of the radar that a model needs if it takes the radar as a covariate."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.data.storm import Storm, has_radar
from rainfield.errors import RainfieldError
from rainfield.modelling.workflow import Workflow
from rainfield.prediction.summary import GRID


def needs_radar_nowcast(workflow: Workflow, storm: Storm | None = None) -> bool:
    """Whether a forecast must be given a radar nowcast. One of gauges alone needs none."""
    return workflow.needs_future_radar and (storm is None or has_radar(storm))


def check_future_radar(workflow: Workflow, given: bool, storm: Storm | None = None) -> None:
    """A radar nowcast must be given to the models that need one, and to no others."""
    if given == needs_radar_nowcast(workflow, storm):
        return
    if not given:
        raise RainfieldError(
            f"{workflow.name} takes the radar as a covariate, so it needs a radar nowcast to "
            "forecast. Make one with a model of the radar, such as spectral, and give it as "
            "--radar FILE (radar=...)."
        )
    if workflow.needs_future_radar:
        raise RainfieldError("The storm has no radar, so neither has its fit. Drop --radar.")
    raise RainfieldError(f"{workflow.name} forecasts the radar itself. Leave out --radar.")


def future_radar(radar: Any, storm: Storm, time: np.ndarray, members: int) -> np.ndarray:
    """A radar forecast as (member, time, y, x), its members repeated if there are too few."""
    if isinstance(radar, Storm | xr.Dataset):
        radar = getattr(radar, "radar", None)
    if not isinstance(radar, xr.DataArray) or set(radar.dims) - {"member"} != set(GRID):
        raise RainfieldError("The radar nowcast must have a variable radar([member,] time, y, x).")
    try:
        near = abs(storm.spacing[1]) / 100
        radar = radar.sel(time=time).sel(y=storm.y, x=storm.x, method="nearest", tolerance=near)
    except KeyError as error:
        first, last = (pd.Timestamp(t) for t in time[[0, -1]])
        raise RainfieldError(
            f"The radar nowcast must cover the storm's grid and every scan from {first} to "
            f"{last}. Make it from the same storm, with as many steps."
        ) from error
    radar = radar if "member" in radar.dims else radar.expand_dims("member")
    radar = radar.transpose("member", *GRID)
    # A storm's checks of units and values hold for a forecast too.
    checked = [Storm(member.to_dataset(name="radar")).radar.values for member in radar[:members]]
    return np.stack([checked[member % len(checked)] for member in range(members)])
