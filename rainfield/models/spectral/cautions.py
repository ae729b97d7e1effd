"""What in a fit of `spectral` should worry its user."""

import numpy as np
import pandas as pd

from rainfield.data.resolution import hours
from rainfield.errors import some
from rainfield.models.fitted import Fitted

_ODD, _LONGEST_FALL = 8, 20


def cautions(fit: Fitted) -> list[str]:
    """The ground without gauges, gauges that look faulty, and a lag that looks like a clock."""
    if "unreliability" not in fit.kept:
        return [
            "Without gauges the rain at the ground is taken to be what the radar reads, so the "
            "radar's own errors are not in its spread."
        ]
    notes, scaled, typical = [], "fault" in fit.kept, fit.kept["unreliability"].median("sample")
    if not scaled:
        notes.append(
            "This fit has the additive ground, whose merged field loses rain. Fit the storm again "
            "with the default settings."
        )
    elif blocked := _blocked(fit):
        notes.append(
            "These gauges look blocked, since they stay dry while the radar and the other "
            f"gauges show rain, and count for little: {some(blocked, 20)}. Check them."
        )
    odd = typical["station"].values[typical.values > _ODD * np.median(typical)]
    if odd.size:
        kept = " outside their own cells, where their rain is kept" if scaled else ""
        notes.append(
            "These gauges disagree with the radar and the other gauges far more than the rest do, "
            f"and count for little{kept}: {some(odd, 20)}. Check them."
        )
    lag = float(fit.kept["lag"].median())
    if abs(lag) > 1 and abs(minutes := lag * 60 * hours(fit.storm)) > _LONGEST_FALL:
        notes.append(
            f"The gauges {'trail' if lag > 0 else 'lead'} the radar by {abs(minutes):.0f} "
            "minutes, and the rain at the ground follows their clock. Check the time zones."
        )
    return notes


def _blocked(fit: Fitted) -> list[str]:
    """The gauges that are more likely blocked than not, and since when."""
    found, faults = [], fit.kept["fault"]
    for station, drawn in zip(faults["station"].values, faults.values.T, strict=True):
        if (faulty := drawn[drawn > 0]).size > drawn.size / 2:
            onset = int(np.median(faulty)) - 1
            since = f" (from {pd.Timestamp(fit.storm.time[onset]):%Y-%m-%d %H:%M})"
            found.append(f"{station}{since if onset else ''}")
    return found
