"""What the data changed of each parameter, and what the priors decide: plots and sentences."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rainfield.errors import some
from rainfield.evaluation.checking.priors import SENSITIVE, learning, scalar_names, sensitivity
from rainfield.io.remarks import count
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.meanings import Meaning
from rainfield.report import style

_UNINFORMED = 0.8
"""A posterior that keeps this share of its prior's width has learnt little."""
_CONFLICT = 0.005
"""A posterior's median in so far a tail of its prior is a conflict."""
_NAMED = 8


@style.styled
def plot_priors(fit: xr.DataTree) -> Figure:
    """Plot the prior and the posterior of each scalar parameter, scaled to the same height.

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
    >>> rf.report.plot_priors(fit).savefig("priors.png")
    """
    fitted = Fitted(fit)
    prior = fitted.group("prior")
    posterior = fitted.group("posterior")
    names = scalar_names(fitted)
    figure, axes = style.panels(len(names), height=2.1)
    meanings = workflow_of(fitted).parameter_meanings(fitted)
    for panel, name in zip(axes, names, strict=True):
        meaning = meanings.get(name, Meaning())
        before, after = (meaning.factor * draws[name].values for draws in (prior, posterior))
        label = meaning.unit or "Value"
        _draw_densities(panel, before[np.isfinite(before)], after[np.isfinite(after)], label)
        panel.set_title(style.short(name))
    return figure


def plot_sensitivity(fit: xr.DataTree) -> Figure:
    """Plot how far each scalar's posterior moves if its prior is made a little stronger or weaker.

    This is the power-scaling sensitivity of Kallioinen et al. (2024), which needs no refit. From
    0.05 on, the prior has a say in the result.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.

    Returns
    -------
    matplotlib.figure.Figure
        A bar for each parameter, the most sensitive first.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), draws=500, random_seed=1)
    >>> rf.report.plot_sensitivity(fit).savefig("sensitivity.png")
    """
    return sensitivity_bars(sensitivity(Fitted(fit)))


@style.styled
def sensitivity_bars(values: pd.Series) -> Figure:
    """With the threshold as a dashed line."""
    figure, (axes,) = style.panels(1, height=1.1 + 0.2 * len(values))
    colours = np.where(values > SENSITIVE, style.ORANGE, style.SKY)
    axes.barh(range(len(values)), values, color=colours)
    axes.set_yticks(range(len(values)), [style.short(name, 24) for name in values.index])
    axes.axvline(SENSITIVE, c=style.INK, ls="--", lw=1)
    axes.set(title="Prior sensitivity", xlabel="Power-scaling sensitivity")
    axes.set(xlim=(0, 1.1 * max(values.max(), 2 * SENSITIVE)), ylim=(len(values) - 0.4, -0.6))
    return figure


def on_learning(fit: Fitted) -> str:
    """Which parameters the data say little of, and which they pull out of their priors."""
    found = learning(fit)
    vague = found.index[found["width"] > _UNINFORMED]
    pulled = found.index[(found["place"] - 0.5).abs() > 0.5 - _CONFLICT]
    text = (
        f"The data narrow {len(found) - len(vague)} of the {count(len(found), 'scalar parameter')}."
    )
    if len(vague):
        text += (
            f" They say little of {some(vague, _NAMED)}, where the posterior is nearly the prior."
        )
    if not len(pulled):
        return f"{text} No posterior is in conflict with its prior."
    return (
        f"{text} They pull {some(pulled, _NAMED)} outside the central 99 % of the prior: a "
        "prior-data conflict, so check that prior, or the model."
    )


def on_sensitivity(values: pd.Series) -> str:
    """Which results another analyst's priors could change."""
    sensitive = values.index[values > SENSITIVE]
    if not len(sensitive):
        return "No parameter is sensitive to its prior, so modest changes would not show."
    return (
        f"The prior has a say in {len(sensitive)} of the {count(len(values), 'parameter')}: "
        f"{some(sensitive, _NAMED)}. Before you report those, fit again with other priors "
        "(`--set`)."
    )


def _draw_densities(axes: Axes, prior: np.ndarray, posterior: np.ndarray, label: str) -> None:
    """Histograms over the posterior and the middle of the prior.

    A positive parameter whose prior spans orders of magnitude is drawn by its logarithm.
    """
    ends = np.concatenate([np.quantile(prior, [0.02, 0.98]), posterior])
    logarithmic = prior.min() >= 0 and posterior.min() > 0 and ends.max() > 300 * ends.min()
    if logarithmic:
        least = posterior.min() * 1e-6  # a vague gamma prior has draws that are exactly zero
        prior = np.log10(np.maximum(prior, least / 10))
        posterior = np.log10(posterior)
        ends = np.log10(np.maximum(ends, least))
    low, high = ends.min(), ends.max()
    width = (high - low) or 1.0
    counts, edges = np.histogram(prior, 30, (low, low + width))
    axes.stairs(counts / counts.max(initial=1), edges, fill=True, color="#d3d8dd", label="Prior")
    narrowest = (posterior.min(), max(posterior.max(), posterior.min() + width / 1000))
    bins = int(np.clip(60 * np.ptp(posterior) / width, 1, np.sqrt(posterior.size) + 1))
    counts, edges = np.histogram(posterior, bins, narrowest)
    axes.stairs(counts / counts.max(), edges, fill=True, color=style.BLUE, alpha=0.35)
    axes.stairs(counts / counts.max(), edges, color=style.BLUE, lw=1.4, label="Posterior")
    axes.set(xlim=(low - width / 25, high + width / 25), ylim=(0, 1.3), yticks=[])
    axes.set_xlabel(f"{label} (logarithmic axis)" if logarithmic else label)
    axes.locator_params("x", nbins=5, integer=logarithmic)
    if logarithmic:
        axes.xaxis.set_major_formatter(lambda power, _: f"{10.0**power:.3g}")
    axes.spines["left"].set_visible(False)
    axes.legend(loc="upper center", ncols=2, borderaxespad=0)
