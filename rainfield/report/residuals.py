"""Residual checks in space and time, as plots and in sentences."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rainfield.errors import RainfieldError
from rainfield.evaluation.checking.residuals import Curves, Residuals, residuals_of
from rainfield.evaluation.criteria.conditional import TITLES
from rainfield.evaluation.verdicts import duration
from rainfield.modelling.fitted import Fitted
from rainfield.report import style
from rainfield.report.description import number

_SLIGHT = 0.1
"""A smaller correlation is called slight, however many readings show it."""


def plot_residuals(fit: xr.DataTree) -> Figure:
    """Plot the variogram and the autocorrelation of the residuals, against those of replicates.

    They are randomised quantile residuals, given each posterior draw's latent field. If the model
    is right, they are independent and have a variance of one.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels for each instrument, by distance in km and by lag in minutes.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> rf.report.plot_residuals(fit).savefig("residuals.png")
    """
    return plot(residuals_of(Fitted(fit)))


@style.styled
def plot(residuals: dict[str, Residuals]) -> Figure:
    """The curves that have any point."""
    panels = [
        (f"{TITLES[instrument]}: {title}", curves, labels)
        for instrument, found in residuals.items()
        for title, curves, labels in (
            ("residual variogram", found.variogram, ("Distance (km)", "Semivariance")),
            ("residual autocorrelation", found.autocorrelation, ("Lag (min)", "Correlation")),
        )
        if curves.at.size
    ]
    if not panels:
        raise RainfieldError("There are too few pairs of readings for a variogram or a lag.")
    figure, axes = style.panels(len(panels))
    for panel, (title, curves, (across, up)) in zip(axes, panels, strict=True):
        _draw(panel, curves)
        panel.set(title=title, xlabel=across, ylabel=up)
    return figure


def _draw(axes: Axes, curves: Curves) -> None:
    style.band(axes, curves.at, curves.replicates, "Replicates", style.GREY)
    style.band(axes, curves.at, curves.readings, "Readings")
    low, high = axes.get_ylim()
    axes.set(
        xlim=(0, 1.05 * curves.at.max() or 1),
        ylim=(min(low, 0), high + 0.25 * (high - min(low, 0))),
    )
    axes.legend(loc="upper center", ncols=2)


def sentences(residuals: dict[str, Residuals]) -> list[str]:
    """For each instrument, what the size of its residuals shows, and their dependence."""
    said = []
    for instrument, (variance, variogram, in_time) in residuals.items():
        parts = [f"{TITLES[instrument]}: {_on_size(variance)}"]
        if variogram.at.size:
            correlation = Curves(
                variogram.at,
                1 - variogram.readings / variance.readings,
                1 - variogram.replicates / variance.replicates,
            )
            parts.append(_on_dependence(correlation, f"{variogram.at[0]:.2g} km", "space"))
        if in_time.at.size:
            parts.append(_on_dependence(in_time, duration(in_time.at[0]), "time"))
        said.append(" ".join(parts))
    return said


def _first(curves: Curves) -> tuple[float, bool, str]:
    """At the first place: the readings' mean, whether it misfits, and both in words."""
    mean = curves.readings[:, 0].mean()
    low, high = np.quantile(curves.replicates[:, 0], [0.025, 0.975])
    words = "{} (95 % of replicates: {} to {})".format(
        *(number(v, ".2f") for v in (mean, low, high))
    )
    return mean, not low <= mean <= high, words


def _on_size(variance: Curves) -> str:
    mean, misfits, words = _first(variance)
    text = f"the residuals' mean square is {words}"
    if misfits and abs(mean - 1) > _SLIGHT:
        return (
            f"{text}, so the model takes the errors to be too {'small' if mean > 1 else 'large'}."
        )
    return f"{text}, which is about right."


def _on_dependence(correlation: Curves, apart: str, axis: str) -> str:
    mean, misfits, words = _first(correlation)
    text = f"Those {apart} apart have a correlation of {words}"
    if not misfits:
        return f"{text}: no dependence in {axis} is detected."
    if abs(mean) < _SLIGHT:
        return f"{text}: a slight dependence in {axis} is left."
    if mean < 0:
        return f"{text}: they alternate, so the model's field may be too smooth in {axis}."
    return f"{text}: the model misses structure in {axis}, so it may be overconfident."
