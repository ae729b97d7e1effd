"""A trace's one-step predictive densities, as the `log_likelihood` group that ArviZ reads."""

import numpy as np
import xarray as xr

from rainfield import checks
from rainfield.numerics.ensemble.noise import BalancedNoise
from rainfield.numerics.ties import untied
from rainfield.samplers.enks.doubling import posterior_of
from rainfield.samplers.enks.filtering import Filtering, by_step

VARIABLE = "one_step_ahead"
AT_MEAN = "at_posterior_mean"
"""A coordinate with the same densities at the parameters' posterior mean, which DIC needs."""


def add_log_likelihood(trace: xr.DataTree, filtering: Filtering, seed: int) -> xr.DataTree:
    """Run the filter once for each distinct draw of the parameters."""
    seed = checks.whole("random_seed", seed)
    posterior = posterior_of(trace, filtering.names)
    draws = {name: posterior[name].values for name in filtering.names}
    steps = filtering.process.steps
    jacobians = filtering.log_jacobians()

    def densities(values: dict[str, np.ndarray]) -> np.ndarray:
        run = filtering.at(filtering.point(values))
        innovations = by_step(filtering.steps(run, BalancedNoise(np.random.default_rng(seed))))
        return np.array([innovations[step].log_density.sum() for step in steps]) + jacobians

    found = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], steps.size))
    known: dict[bytes, np.ndarray] = {}
    with filtering.ensemble.explained():
        for at in np.ndindex(found.shape[:2]):
            values = {name: array[at] for name, array in draws.items()}
            key = b"".join(value.tobytes() for value in values.values())
            if key not in known:
                known[key] = densities(values)
            found[at] = known[key]
        at_mean = densities({name: _typical(array) for name, array in draws.items()})

    (time, labels), *_ = filtering.axes().items()
    coords = {dim: posterior[dim].values for dim in ("chain", "draw")}
    group = xr.Dataset(
        {VARIABLE: (("chain", "draw", time), untied(found))},
        coords | {time: labels, AT_MEAN: (time, at_mean)},
    )
    trace["log_likelihood"] = group.isel({time: filtering.times_read})
    return trace


def _typical(draws: np.ndarray) -> np.ndarray:
    """The mean; of whole numbers, the nearest whole number."""
    mean = draws.mean((0, 1))
    return mean if draws.dtype.kind == "f" else np.rint(mean).astype(draws.dtype)
