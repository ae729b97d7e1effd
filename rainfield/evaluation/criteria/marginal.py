"""WAIC and DIC of the gauges with the latent field integrated out.

The WAIC is the integrated one of Li et al. (2016): a reading's likelihood is its probability given
the parameters and all other readings. It scores the shared intervals, so it holds across models.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rainfield.data.storm import Storm
from rainfield.distributions.observation import Measure, ObservationModel
from rainfield.evaluation.ranking import clustered_error
from rainfield.evaluation.verdicts import judged
from rainfield.inference.intervals import DRY, intervals
from rainfield.modelling.holdout import Deviance

_MOST_VARIANCE = 0.4
_FEW_DRAWS = 100
"""A WAIC from fewer draws is marked as unreliable."""
COLUMNS = [
    "criterion",
    "fit",
    "value",
    "se",
    "parameters",
    "difference",
    "difference_se",
    "warning",
]


@dataclass(frozen=True)
class Marginal:
    """What a fit has of the marginal criteria."""

    waic: np.ndarray | None = None
    """Each station's part, on the deviance scale."""
    parameters: float = np.nan
    unsteady: int = 0
    """The readings whose penalty is too large for WAIC to be trusted."""
    draws: int = 0
    deviance: Deviance | None = None


class MarginalSums:
    """Running sums over draws of each reading's distribution given the others."""

    def __init__(self, storm: Storm) -> None:
        self.observed = storm.gauge.values
        self.limits = intervals(storm, "gauge")
        self.draws = 0
        self.measure = Measure(None)
        self.log_total = np.full(self.observed.shape, -np.inf)
        self.own, self.shared, self.product = np.zeros((3, *self.observed.shape))

    def add(self, readings: ObservationModel | None) -> None:
        """Take in one draw."""
        if readings is None:
            return
        with np.errstate(all="ignore"):
            own = readings.logp(self.observed)
            shared = readings.log_between(*self.limits)
            self.log_total = np.logaddexp(self.log_total, shared)
            self.own = self.own + own
            self.shared = self.shared + shared
            self.product = self.product + own * shared
        self.draws = self.draws + 1
        self.measure = readings.measure

    def result(self) -> Marginal:
        """Without a WAIC if the model cannot be scored on the shared intervals."""
        seen = np.isfinite(self.observed)
        n = self.draws
        hidden = not self.measure.rounding and (self.measure.dry_up_to or 0) > DRY * (1 + 1e-6)
        if n < 2 or hidden or not np.isfinite(self.product[seen]).all():
            return Marginal()
        with np.errstate(invalid="ignore"):
            penalty = np.where(seen, (self.product - self.own * self.shared / n) / (n - 1), 0)
        lppd = np.where(seen, self.log_total - np.log(n), 0)
        by_station = -2 * (lppd - penalty).sum(0)[seen.any(0)]
        return Marginal(by_station, penalty.sum(), int((penalty > _MOST_VARIANCE).sum()), n)


def marginal_table(fits: Mapping[str, Marginal], statuses: Mapping[str, str]) -> pd.DataFrame:
    """The fits that have each criterion, best first. WAIC's errors treat a gauge as one point."""
    rows = []
    waics = {name: one.waic for name, one in fits.items() if one.waic is not None}
    order = sorted(waics, key=lambda name: waics[name].sum())
    for name in order:
        gaps = waics[name] - waics[order[0]]
        one = fits[name]
        errors = [gaps.size * clustered_error(t, np.ones(gaps.size)) for t in (waics[name], gaps)]
        faults = [f"{one.unsteady} readings have a penalty above {_MOST_VARIANCE}"] * (
            one.unsteady > 0
        )
        faults += [f"it rests on only {one.draws} draws"] * (one.draws < _FEW_DRAWS)
        value = (waics[name].sum(), errors[0], one.parameters)
        rows.append(("waic", name, *value, gaps.sum(), errors[1], "; ".join(faults)))
    deviances = {name: one.deviance for name, one in fits.items() if one.deviance is not None}
    excess = {name: one.draws.mean() - one.at_mean for name, one in deviances.items()}
    dics = {name: one.at_mean + 2 * excess[name] for name, one in deviances.items()}
    for name in sorted(dics, key=dics.__getitem__):
        warning = "p_D is negative" * bool(excess[name] < 0)
        behind = dics[name] - min(dics.values())
        rows.append(("dic", name, dics[name], np.nan, excess[name], behind, np.nan, warning))
    table = pd.DataFrame(rows, columns=COLUMNS)
    return judged(table.assign(convergence=table["fit"].map(statuses)))
