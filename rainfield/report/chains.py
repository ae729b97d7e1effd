"""Plots of how a fit's chains moved."""

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import rankdata

from rainfield.errors import RainfieldError
from rainfield.inference.convergence import chained_variables
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.meanings import Meaning
from rainfield.report import facts, style

_RANK_BINS = 10
_ELEMENTS_SEARCHED = 200
_LEAST_DRAWS = 8


@style.styled
def plot_traces(fit: xr.DataTree) -> Figure:
    """Draw a trace plot and a rank plot of each parameter that Markov chains sampled.

    An array shows its element with the lowest effective sample size. A single chain is split into
    its two halves.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for each parameter, with lengths in km and times in minutes.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> rf.report.plot_traces(fit).savefig("traces.png")
    """
    fitted = Fitted(fit)
    if workflow_of(fitted).samplers[fitted.sampler].sequential:
        raise RainfieldError("A sequential filter made this fit, so it has no chains to trace.")
    chained = fitted.group("posterior")[chained_variables(fitted)]
    meanings = workflow_of(fitted).parameter_meanings(fitted)
    traces = [(*_slowest(v), meanings.get(str(k), Meaning())) for k, v in chained.items() if v.size]
    if not traces:
        raise RainfieldError(
            "Every parameter of this fit is fixed or approximated, so there is nothing to trace."
        )
    figure, axes = style.panels(len(traces), height=2.7)
    for panel, (name, values, meaning) in zip(axes, traces, strict=True):
        draws = values * meaning.factor
        rows = panel.figure.add_gridspec(2, height_ratios=(2, 1))
        panel.set_subplotspec(rows[0])
        order = np.indices(draws.shape)[1]
        half = draws.shape[1] // 2
        split = len(draws) == 1 and half > 0
        if split:
            order, draws = (a[0, : 2 * half].reshape(2, half) for a in (order, draws))
        marker = "." if draws.shape[1] < 2 else ""
        for chain, line in enumerate(zip(order, draws, strict=True)):
            panel.plot(*line, c=_colour(chain), lw=0.6, alpha=0.85, marker=marker)
        panel.set(title=style.short(name), ylabel=meaning.unit or "Value")
        panel.set_xlabel("Draw", labelpad=1)
        panel.locator_params(nbins=4)
        _draw_ranks(panel.figure.add_subplot(rows[1]), draws, "Halves" if split else "Chains")
    return figure


def _colour(chain: int) -> str:
    return style.PALETTE[chain % len(style.PALETTE)]


def _slowest(variable: xr.DataArray) -> tuple[str, np.ndarray]:
    """A label and the draws, (chain, draw), of the element with the least effective size."""
    if variable.ndim == 2:
        return str(variable.name), variable.values.astype(float)
    values = variable.values.reshape(*variable.shape[:2], -1)
    moving = np.flatnonzero(values.max((0, 1)) > values.min((0, 1)))
    searched = moving[:: -(-moving.size // _ELEMENTS_SEARCHED)] if moving.size else np.array([0])
    element = searched[0]
    if moving.size and values.shape[1] >= _LEAST_DRAWS:
        with np.errstate(all="ignore"):
            sizes = array_stats.ess(values[..., searched].astype(float), chain_axis=0, draw_axis=1)
        element = searched[np.argmin(sizes)]
    places = zip(variable.dims[2:], np.unravel_index(element, variable.shape[2:]), strict=True)
    labels = (variable[dim].values[place] for dim, place in places)
    index = ", ".join(facts.clock(v) if isinstance(v, np.datetime64) else str(v) for v in labels)
    return f"{variable.name}[{index}]", values[..., element].astype(float)


def _draw_ranks(axes: Axes, draws: np.ndarray, label: str) -> None:
    ranks = (rankdata(draws).reshape(draws.shape) - 0.5) / draws.size
    edges = np.linspace(0, 1, _RANK_BINS + 1)
    counts = np.array([np.histogram(chain, edges)[0] for chain in ranks])
    shares = 100 * counts / np.maximum(counts.sum(0), 1)
    for chain, (share, top) in enumerate(zip(shares, shares.cumsum(0), strict=True)):
        axes.stairs(top, edges, baseline=top - share, fill=True, color=_colour(chain), alpha=0.8)
    axes.hlines(100 * np.arange(1, len(draws)) / len(draws), 0, 1, style.INK, "--", lw=0.7)
    axes.set(xlim=(0, 1), ylim=(0, 100), yticks=[], ylabel=label)
    axes.set_xticks([0.07, 0.5, 0.93], ["lowest", "rank of the draws", "highest"])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
