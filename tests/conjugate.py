"""A model whose posterior is known, to try the criteria on: log(1 + rain) is normal about a level.

Each gauge, and each radar cell, has its own level with a normal prior, the same in all scans.
"""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from rainfield.data.storm import Storm
from rainfield.distributions.observation import Measure
from rainfield.inference.likelihood import LikelihoodRecord, likelihood_groups
from rainfield.io.files import stamp
from rainfield.modelling.draws import Draw
from rainfield.modelling.sampler_kinds import Run
from rainfield.numerics.normal import log_between

PRIOR_MEAN, PRIOR_SD, SD = 3.0, 0.5, 0.3


@dataclass(frozen=True)
class Lognormal:
    level: np.ndarray
    sd: float
    measure: Measure
    focus = ("level",)

    def logp(self, observed):
        latent = np.log1p(observed.astype(float))
        scaled = (latent - self.level) / self.sd
        return -(scaled**2) / 2 - np.log(self.sd * np.sqrt(2 * np.pi)) - latent

    def log_between(self, lower, upper):
        ends = (np.log1p(np.maximum(end, -1)) for end in (lower, upper))
        return log_between(*((end - self.level) / self.sd for end in ends))

    def draw(self, rng):
        return np.expm1(rng.normal(self.level, self.sd))


def make_storm(scans=12, rows=3, columns=4, gauges=3, seed=0, step=None):
    """A storm from the model, with a gap in each instrument. `step` rounds the gauges, in mm/h."""
    rng = np.random.default_rng(seed)
    radar, gauge = (
        np.expm1(rng.normal(rng.normal(PRIOR_MEAN, PRIOR_SD, shape), SD, (scans, *shape)))
        for shape in ((rows, columns), (gauges,))
    )
    radar[1, 0, 0] = gauge[2, :1] = np.nan
    return Storm.from_arrays(
        radar,
        time=pd.date_range("2000-01-01", periods=scans, freq="10min"),
        y=np.arange(rows) * 1000.0,
        x=np.arange(columns) * 1000.0,
        gauge=gauge if step is None else step * np.round(gauge / step),
        station_x=rng.uniform(0, 1000 * (columns - 1), gauges),
        station_y=rng.uniform(0, 1000 * (rows - 1), gauges),
    )


def posterior(readings, sd=SD):
    """The mean and sd of each level."""
    latent = np.log1p(readings.astype(float))
    precision = PRIOR_SD**-2 + np.isfinite(latent).sum(0) / sd**2
    return (PRIOR_MEAN / PRIOR_SD**2 + np.nansum(latent, 0) / sd**2) / precision, precision**-0.5


def refitted(readings, sd=SD):
    """The distribution of log(1 + each reading), from a true refit without it."""
    means, sds = np.empty((2, *readings.shape))
    for scan in range(len(readings)):
        means[scan], sds[scan] = posterior(np.delete(readings, scan, axis=0), sd)
    return stats.norm(means, np.hypot(sds, sd))


def make_fit(storm, *, sd=SD, draws=200, dry=None, instruments=("gauge", "radar"), seed=0):
    """A fit from exact draws, and every draw's `ObservationModel` by instrument and chain."""
    run, rng = Run(draws, 0, 2, seed), np.random.default_rng(seed)
    records = [LikelihoodRecord(storm, run) for _ in range(run.chains)]
    observed = {name: getattr(storm, name).values for name in instruments}
    laws = {name: posterior(values, sd) for name, values in observed.items()}
    every = {name: [[] for _ in records] for name in instruments}
    for chain, record in enumerate(records):
        for index in range(draws):
            for name, values in observed.items():
                level = np.broadcast_to(rng.normal(*laws[name]), values.shape)
                every[name][chain].append(Lognormal(level, sd, Measure(dry)))
            record.add(index, Draw(**{k: v[chain][-1] for k, v in every.items()}), rng)
    levels = [[one.level.flat[0] for one in chain] for chain in every[instruments[0]]]
    groups = {
        "posterior": xr.Dataset({"level": (("chain", "draw"), levels)}),
        "kept": xr.Dataset({"level": ("sample", levels[0])}),
        "storm": storm.dataset,
    }
    fit = xr.DataTree.from_dict(groups | likelihood_groups(records))
    fit.attrs = stamp("fit") | {"model": "conjugate", "settings": json.dumps({"sd": sd})}
    fit.attrs |= {"sampler": "exact", "sampler_options": "{}", "converged": 1, "approximation": ""}
    return fit, every
