"""The distribution of past rain in each cell and scan alone, which every model can give."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from rainfield.modelling.fitted import Fitted
from rainfield.prediction.labels import described
from rainfield.prediction.mixture import Mixture, scans_of
from rainfield.prediction.request import Request
from rainfield.prediction.source import Marginals
from rainfield.prediction.summary import Summary
from rainfield.prediction.supports import Support
from rainfield.progress import tracked


def marginal_summaries(
    mixture: Mixture, seed: int, request: Request, supports: list[Support]
) -> Marginals:
    """The summaries of rates on supports made of single cells, and the mean (time, y, x)."""
    parts = [
        _of_fit(fit, scans_of(fit, seed, part), request, supports)
        for part, fit in enumerate(mixture.fits)
    ]
    if len(parts) == 1:
        return parts[0]

    def weighted(values: Iterator[np.ndarray]) -> np.ndarray:
        return np.average(list(values), 0, mixture.weights).astype(np.float32)

    # Only the quantiles need pooled draws. The rest follows from each fit's own summaries.
    pooled = _summarised(mixture.scans(seed) if supports else iter(()), mixture, request, supports)
    result = pooled.summaries
    each = [part.summaries for part in parts]
    for support in supports:
        mean, sd, above = (
            support.prefix + name
            for name in ("rain_rate_mean", "rain_rate_sd", "exceedance_probability")
        )
        for name in (mean, above):
            result[name].values = weighted(one[name].values for one in each)
        variances = (one[sd] ** 2 + (one[mean] - result[mean]) ** 2 for one in each)
        result[sd].values = np.sqrt(weighted(variance.values for variance in variances))
    return Marginals(result, weighted(part.mean for part in parts))


def _of_fit(
    fit: Fitted, scans: Iterator[np.ndarray], request: Request, supports: list[Support]
) -> Marginals:
    """From these draws of each scan, but from the fit's running sums where it has them."""
    running, draws = _running_sums(fit, request.limits)
    result, mean = _summarised(
        scans if supports or not running else iter(()), fit, request, supports
    )
    for support in supports:
        for name, values in running.items():
            result[support.prefix + name].values = support.take(values).copy()
            result[support.prefix + name].attrs["draws"] = draws
    return Marginals(result, running.get("rain_rate_mean", mean))


def _summarised(
    scans: Iterator[np.ndarray], of: Fitted | Mixture, request: Request, supports: list[Support]
) -> Marginals:
    mean = np.empty(of.storm.shape, np.float32)
    summaries = {
        s: Summary((len(mean), *s.shape), request.levels, request.limits) for s in supports
    }
    for scan, rain in enumerate(tracked(scans, "Merging scans", len(mean), request.progressbar)):
        mean[scan] = rain.mean(0)
        for support, summary in summaries.items():
            summary.fill((scan,), support.take(rain))
    result = xr.Dataset()
    for support, summary in summaries.items():
        result.update(described(summary, support, request))
    return Marginals(result, mean)


def _running_sums(fit: Fitted, limits: list[float]) -> tuple[dict[str, np.ndarray], int]:
    """What the fit has summed over all its draws, and how many those are."""
    summary = fit.group("summary")
    sizes = fit.group("posterior").sizes
    if "exceedance_probability" not in summary:
        return {}, 0
    running = {name: summary[name].values for name in ("rain_rate_mean", "rain_rate_sd")}
    # Counts from two sets of draws could rise with the threshold, so they are not mixed.
    if np.isin(limits, summary["threshold"]).all():
        chances = summary["exceedance_probability"].sel(threshold=limits)
        running["exceedance_probability"] = chances.values
    return running, sizes["chain"] * sizes["draw"]
