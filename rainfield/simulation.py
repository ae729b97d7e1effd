"""Storms drawn from a model, with the truth beside them."""

import json
from typing import Any

import numpy as np
import pandas as pd

from rainfield import checks
from rainfield.data.storm import TRUTH, Storm
from rainfield.errors import RainfieldError, unknown
from rainfield.inference import memory
from rainfield.inference.configuration import seed_or_fresh
from rainfield.modelling.declaration import defaults
from rainfield.modelling.lookup import Model, workflow_for
from rainfield.modelling.priors import describe
from rainfield.modelling.workflow import Workflow

_CELL_METRES = 1000.0
_INTERVAL = "10min"


def simulate(
    model: Model = "advection-diffusion",
    *,
    like: Storm | None = None,
    scans: int | None = None,
    rows: int | None = None,
    columns: int | None = None,
    gauges: int | None = None,
    random_seed: int | None = None,
    **settings: Any,
) -> Storm:
    """Simulate a storm from a model.

    Parameters
    ----------
    model : str or callable
        The model's name.
    like : Storm, optional
        A storm whose grid, times and gauges to use. Otherwise grid cells are 1 km wide, scans are
        10 minutes apart, and gauges are scattered at random.
    scans, rows, columns, gauges : int, optional
        The sizes, if there is no `like`. Their defaults depend on the model.
    random_seed : int, optional
        The same seed gives the same storm.
    **settings
        The model's settings. A parameter given as a number has that value, and the others are
        drawn.

    Returns
    -------
    Storm
        In mm/h. Its dataset keeps the parameters, and the rain at the ground, in variables whose
        names begin with `true_`.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.simulate("advection-diffusion", scans=4, rows=8, columns=8, mean=1.0)
    >>> storm.dataset["true_rain_rate"].shape
    (4, 8, 8)
    """
    workflow = workflow_for(model)
    check_settings(workflow, settings)
    seed = seed_or_fresh(random_seed)
    rng = np.random.default_rng(seed)
    asked = {"scans": scans, "rows": rows, "columns": columns, "gauges": gauges}
    if like is None:
        sizes = zip(asked.items(), workflow.simulation_size, (1, 2, 2, 0), strict=True)
        scans, rows, columns, gauges = (
            checks.whole(name, usual if size is None else size, least)
            for (name, size), usual, least in sizes
        )
        memory.check_simulation(scans, rows, columns)
        like = _template(scans, rows, columns, gauges, rng)
    elif any(size is not None for size in asked.values()):
        raise RainfieldError("Give either a storm to be like or the sizes, not both.")
    storm, truth = workflow.simulate(like, rng, **settings)
    old_truth = [name for name in storm.dataset.variables if str(name).startswith(TRUTH)]
    dataset = storm.dataset.drop_vars(old_truth).assign({TRUTH + k: v for k, v in truth.items()})
    return Storm(
        dataset.assign_attrs(
            source=f"Simulated by rainfield from {workflow.name}",
            settings=json.dumps(describe(settings)),
            seed=seed,
        )
    )


def check_settings(workflow: Workflow, settings: dict[str, Any]) -> None:
    """Refuse a setting that neither the model nor its simulation has."""
    known = defaults(workflow.build) | defaults(workflow.simulate)
    for key in settings:
        if key not in known:
            raise unknown(f"setting of {workflow.name}", key, known)


def _template(scans: int, rows: int, columns: int, gauges: int, rng: np.random.Generator) -> Storm:
    y, x = (np.arange(size) * _CELL_METRES for size in (rows, columns))
    storm = Storm.from_arrays(
        np.zeros((scans, rows, columns)),
        time=pd.date_range("2000-01-01", periods=scans, freq=_INTERVAL),
        y=y[::-1],
        x=x,
        gauge=np.zeros((scans, gauges)),
        station=[f"g{number + 1:02}" for number in range(gauges)],
        station_x=rng.uniform(0, x[-1], gauges),
        station_y=rng.uniform(0, y[-1], gauges),
    )
    interval = pd.Timedelta(_INTERVAL).total_seconds()
    return Storm(storm.dataset.assign_attrs(interval_seconds=interval))
