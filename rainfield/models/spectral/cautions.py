"""What in a fit of `spectral` should worry its user."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rainfield.errors import some
from rainfield.modelling.fitted import Fitted
from rainfield.models.spectral.inputs import ScaledInputs, gauge_inputs

_ODD = 8
"""A gauge is named if its unreliability is so many times that of the median gauge."""
_LONGEST_FALL = 20
"""In minutes. A longer lag is more likely a wrong clock than the time that rain takes to fall."""
_LOW_CATCH = 0.2
"""A gauge is named if it catches under this share of what the others do for the same radar rain."""
_CLEAR_MM = 2.0
"""The depth that a gauge should have caught, before a low catch is more than chance."""
_MOST_NAMED = 20
"""Gauges in one note."""


def cautions(fit: Fitted) -> Iterator[str]:
    """The ground without gauges, gauges that look faulty, and a lag that looks like a clock."""
    gauges = gauge_inputs(fit.storm, fit.settings)
    if not gauges.any:
        yield (
            "Without gauges the rain at the ground is taken to be what the radar reads, so the "
            "radar's own errors are not in its uncertainty."
        )
        return
    kept = ""
    typical = fit.kept["unreliability"].median("sample").values
    if isinstance(gauges, ScaledInputs):
        kept = " outside their own cells, where their rain is kept"
        yield from _faults(fit, gauges)
    else:
        yield (
            "This fit has the setting ground=additive, whose merged field loses rain. Fit the "
            "storm again with the default settings."
        )
    if (odd := typical > _ODD * np.median(typical)).any():
        yield (
            "These gauges disagree with the radar and the other gauges far more than the rest do, "
            f"and are down-weighted{kept}: {_named(fit, odd)}. Check them."
        )
    lag = float(fit.kept["lag"].median())
    if abs(lag) > 1 and abs(minutes := lag * 60 * gauges.hours) > _LONGEST_FALL:
        yield (
            f"The gauges {'trail' if lag > 0 else 'lead'} the radar by {abs(minutes):.0f} "
            "minutes, and the rain at the ground follows their clock. Check the time zones."
        )


def _faults(fit: Fitted, gauges: ScaledInputs) -> Iterator[str]:
    faults = fit.kept["fault"].values
    names = []
    blocked = (faults > 0).mean(0) > 0.5
    for station, drawn in zip(
        gauges.storm.gauge["station"].values[blocked], faults.T[blocked], strict=True
    ):
        onset = int(np.median(drawn[drawn > 0])) - 1
        since = f" (from {pd.Timestamp(fit.storm.time[onset]):%Y-%m-%d %H:%M})"
        names.append(f"{station}{since if onset else ''}")
    if names:
        yield (
            "These gauges look blocked, since they stay dry while the radar and the other gauges "
            f"show rain, and are down-weighted: {some(names, _MOST_NAMED)}. Check them."
        )
    if gauges.stuck.any():
        yield (
            "These gauges look stuck, since they repeat one reading for long under a dry radar, "
            f"and those readings are left out: {_named(fit, gauges.stuck.any(0))}. Check them."
        )
    if gauges.stray.any():
        yield (
            "These gauges have lone wet readings under a dry radar, which are kept in their own "
            f"cells but left out of the fit: {_named(fit, gauges.stray.any(0))}."
        )
    if (low := _low_catch(fit, gauges) & ~blocked).any():
        yield (
            "These gauges may be partly blocked, since they catch under a fifth of what the others "
            f"do for the same radar rain: {_named(fit, low)}. They still lower the rain around "
            "them, so check them, and remove them if they are."
        )


def _low_catch(fit: Fitted, gauges: ScaledInputs) -> np.ndarray:
    scalars = {str(k): float(v.median()) for k, v in fit.kept.items() if v.dims == ("sample",)}
    radar = gauges.data.footprint(scalars).at_locations(gauges.data.radar, *gauges.locations.T)
    caught = np.nansum(gauges.rates, 0)
    seen = (radar * np.isfinite(gauges.rates)).sum(0)
    if (wet := seen > 0).sum() < 3:
        return np.zeros(wet.size, bool)
    expected = seen * np.median(caught[wet] / seen[wet])
    return (expected * gauges.hours > _CLEAR_MM) & (caught < _LOW_CATCH * expected)


def _named(fit: Fitted, which: np.ndarray) -> str:
    return some(fit.storm.gauge["station"].values[which], _MOST_NAMED)
