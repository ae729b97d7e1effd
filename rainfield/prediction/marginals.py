"""The distribution of past rain in each cell and scan alone, which every model can give."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.prediction.labels import described
from rainfield.prediction.request import Request
from rainfield.prediction.source import Marginals
from rainfield.prediction.summary import Summary, generator
from rainfield.prediction.supports import Support
from rainfield.progress import tracked


def marginal_summaries(
    fit: Fitted, seed: int, request: Request, supports: list[Support]
) -> Marginals:
    """The summaries of rates on supports made of single cells, and the mean (time, y, x)."""
    mean = np.empty(fit.storm.shape, np.float32)
    summaries = {
        s: Summary((len(mean), *s.shape), request.levels, request.limits) for s in supports
    }
    running, draws = _running_sums(fit, request.limits)
    scans = tracked(_scans(fit, seed), "Merging scans", len(mean), request.progressbar)
    for scan, rain in enumerate(scans if supports or not running else ()):
        mean[scan] = rain.mean(0)
        for support, summary in summaries.items():
            summary.fill((scan,), support.take(rain))
    result = xr.Dataset()
    for support, summary in summaries.items():
        result.update(described(summary, support, request))
        for name, values in running.items():
            result[support.prefix + name].values = support.take(values).copy()
            result[support.prefix + name].attrs["draws"] = draws
    return Marginals(result, running.get("rain_rate_mean", mean))


def _scans(fit: Fitted, seed: int) -> Iterator[np.ndarray]:
    return (fields.rain for fields in workflow_of(fit).hindcast(fit, generator(seed)))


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
