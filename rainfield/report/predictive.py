"""Predictive checks: the readings against replicates of them drawn from the fit."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rainfield.errors import RainfieldError
from rainfield.evaluation.criteria.records import Scored, replicates, scored
from rainfield.evaluation.scores import BINS, Ranks
from rainfield.inference.intervals import DRY, intervals
from rainfield.report import style

_NAMES = {"gauge": "Gauges", "radar": "Radar"}
_RATES = 60
_MOST_DRAWS = 200


@style.styled
def plot_predictive(fit: xr.DataTree) -> Figure:
    """Plot posterior predictive checks for each instrument that the model has a likelihood for.

    The radar is checked on a fixed random sample of its readings.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.

    Returns
    -------
    matplotlib.figure.Figure
        For each instrument: exceedance frequencies, replicates against readings in mm/h, and a rank
        histogram.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> rf.report.plot_predictive(fit).savefig("checks.png")
    """
    instruments = replicates(fit)
    records = scored(fit)
    if not instruments:
        raise RainfieldError("This fit holds no replicates of its readings to check.")
    figure, axes = style.panels(3 * len(instruments))
    for row, (instrument, table) in enumerate(instruments.items()):
        observed = table["observed"].values
        drawn = table["replicate"].transpose("sample", ...).values
        drawn = drawn[:: -(-len(drawn) // _MOST_DRAWS)]
        rates, pairs, ranks = axes[3 * row : 3 * row + 3]
        _draw_exceedance(rates, observed, drawn)
        _draw_pairs(pairs, observed, drawn)
        _draw_ranks(ranks, Ranks.between(*_same_reading(records[instrument]), drawn).counts())
        rates.set_title(f"{_NAMES[instrument]}: exceedance frequency")
        pairs.set_title(f"{_NAMES[instrument]}: predicted against read")
        ranks.set_title(f"{_NAMES[instrument]}: rank histogram")
    return figure


def _same_reading(one: Scored) -> tuple[np.ndarray, np.ndarray]:
    """The rates that the instrument's step, or the model's idea of dry, cannot tell from each."""
    lower, upper = (ends.ravel()[one.labels] for ends in intervals(one.storm, one.instrument))
    dry = one.record.attrs["dry_up_to"]
    censored = one.observed[one.sample] <= dry
    return np.where(censored, -np.inf, lower), np.where(censored, np.fmax(upper, dry), upper)


def _draw_exceedance(axes: Axes, observed: np.ndarray, drawn: np.ndarray) -> None:
    top = max(style.largest(observed), 1)
    rates = np.linspace(np.sqrt(DRY), np.sqrt(1.08 * top), _RATES) ** 2
    style.band(axes, rates, 100 * np.array([(drawn > r).mean(1) for r in rates]).T, "Replicates")
    axes.plot(rates, [100 * (observed > r).mean() for r in rates], c=style.INK, label="Readings")
    style.root_scale(axes, "x", top)
    style.root_scale(axes, "y", min(axes.get_ylim()[1], 100))
    axes.set(xlabel=style.RATE, ylabel="Readings above this rate (%)")
    axes.legend(loc="upper right")


def _draw_pairs(axes: Axes, observed: np.ndarray, drawn: np.ndarray) -> None:
    low, middle, high = np.quantile(drawn, [0.05, 0.5, 0.95], axis=0)
    opacity = float(np.clip(10 / np.sqrt(observed.size), 0.1, 0.8))
    axes.vlines(observed, low, high, style.SKY, lw=0.7, alpha=opacity)
    axes.plot(observed, middle, ".", c=style.BLUE, ms=3.5, alpha=min(1, 2 * opacity))
    style.root_scale(axes, "xy", style.largest(observed, middle))
    style.diagonal(axes)
    axes.set(xlabel="Reading (mm/h)", ylabel="Replicates (mm/h)")


def _draw_ranks(axes: Axes, counts: np.ndarray) -> None:
    shares = 100 * counts / counts.sum()
    width = 100 / BINS
    axes.bar(np.arange(BINS) * width, shares, width, align="edge", fc=style.SKY, ec="white")
    axes.axhline(width, c=style.INK, ls="--", lw=1)
    axes.set(xlim=(0, 100), ylim=(0, max(1.1 * shares.max(), 2 * width)), ylabel="Readings (%)")
    axes.set_xlabel("Percentile among its replicates")
