"""The tables that describe a storm and its model, for a report's diagnostics."""

import inspect
import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.inference.convergence import Diagnosis
from rainfield.io.remarks import moment
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.meanings import Meaning
from rainfield.report import facts

_SECTION = re.compile(r"\n\w[\w ]*\n-{3,}\n")


def number(value: float, form: str = ".4g") -> str:
    """With a true minus sign, or a dash if it is unknown."""
    return format(value, form).replace("-", "−") if math.isfinite(value) else "–"


def period(storm: Storm) -> str:
    """From the start of the first scan's interval, if that is known, to the last scan."""
    start = storm.time[0] - (storm.interval if facts.has_interval(storm) else pd.Timedelta(0))
    first, last = (f"{pd.Timestamp(time):%Y-%m-%d %H:%M}" for time in (start, storm.time[-1]))
    return f"{first} UTC" if first == last else f"{first} to {last.removeprefix(first[:11])} UTC"


def time_in(storm: Storm, time: Any) -> str:
    """A time of day, with its date if the storm has more than one."""
    first, last = storm.time[[0, -1]].astype("datetime64[D]")
    return facts.clock(time) if first == last else f"{moment(time)} UTC"


def storm_summary(storm: Storm) -> dict[str, str]:
    """Its period, grid and readings."""
    scans, rows, columns = storm.shape
    every = f", every {storm.interval.total_seconds() / 60:g} minutes" if scans > 1 else ""
    dy, dx = (abs(step) / 1000 for step in storm.spacing)
    gauges = storm.gauge.shape[1]
    summary = {
        "Period": period(storm),
        "Scans": f"{scans}{every}",
        "Grid": f"{rows} rows by {columns} columns; cells of {dx:.3g} × {dy:.3g} km",
        "Radar": _readings(storm.radar),
        "Gauges": f"{gauges}; {_readings(storm.gauge)}" if storm.gauge.size else "none",
    }
    return summary | ({"Covariates": ", ".join(storm.covariates)} if storm.covariates else {})


def _readings(rates: xr.DataArray) -> str:
    known = int(rates.count())
    if not known:
        return "all readings missing"
    missing = f"{rates.size - known:,} missing" if known < rates.size else "none missing"
    if not (rates > 0).any():
        return f"{known:,} readings, all dry; {missing}"
    return (
        f"{known:,} readings, {100 * int((rates > 0).sum()) / known:.0f} % of them wet, the "
        f"largest {float(rates.max()):.1f} mm/h; {missing}"
    )


def model_summary(fit: Fitted) -> dict[str, Any]:
    """The model in words, its priors and fixed parameters in its own units, and the run."""
    workflow = workflow_of(fit)
    attrs = fit.tree.attrs
    sizes = fit.group("posterior").sizes
    description = _SECTION.split(inspect.getdoc(workflow.build) or "")[0].strip()
    headline, *details = description.replace("`", "").split("\n\n")
    priors = {str(k): v.attrs["prior"].split("~")[-1] for k, v in fit.group("prior").items()}
    # A prior that was given as text reads best as it was given.
    priors |= {k: v for k, v in fit.settings.items() if k in priors and "(" in str(v)}
    fixed = {str(k): number(float(v), "g") for k, v in fit.constants.items() if not v.ndim}
    settings = {k: v for k, v in fit.settings.items() if k not in priors | fixed}
    meanings = workflow.parameter_meanings(fit)
    return {
        "name": fit.name,
        "headline": headline,
        "details": details,
        "priors": {k: (v, meanings.get(k, Meaning())) for k, v in priors.items()},
        "fixed": {k: (v, meanings.get(k, Meaning())) for k, v in fixed.items()},
        "settings": {k: _setting(v) for k, v in (settings | fit.options).items()},
        "sampler": fit.sampler,
        "sampler_reason": attrs.get("sampler_reason", ""),
        "chains": sizes.get("chain", 0),
        "draws": sizes.get("draw", 0),
        "tune": attrs["tuning_steps"],
        "seed": attrs["seed"],
        "versions": json.loads(attrs["versions"]),
    }


def _setting(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return number(value, "g")
    return "not set" if value is None else str(value)


def parameter_rows(fit: Fitted, diagnosis: Diagnosis) -> list[dict[str, Any]]:
    """The posterior's summary, in km, minutes and km/h where the model has grid cells and scans."""
    posterior = fit.group("posterior")
    meanings = workflow_of(fit).parameter_meanings(fit)
    rows = []
    for name, row in diagnosis.table.to_dict("index").items():
        meaning = meanings.get(name, Meaning())
        row |= {key: row[key] * meaning.factor for key in ("mean", "sd", "5%", "95%")}
        row |= {"name": name, "meaning": meaning, "size": math.prod(posterior[name].shape[2:])}
        row["failed"] = any(problem.startswith(f"{name} has ") for problem in diagnosis.problems)
        rows.append(row | {"form": f".{_digits(row['mean'], row['sd'])}g"})
    return rows


def _digits(mean: float, sd: float) -> int:
    """Enough to tell the ends of a narrow interval apart."""
    return int(np.clip(math.log10(abs(mean) / sd) + 2.5, 3, 8)) if abs(mean) > 0 and sd > 0 else 3
