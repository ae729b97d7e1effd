"""The report: one HTML file that needs nothing else to be read."""

import inspect
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm, has_radar
from rainfield.errors import RainfieldError
from rainfield.evaluation.comparison import compare
from rainfield.evaluation.conditional import TITLES
from rainfield.evaluation.printing import CAPTIONS
from rainfield.evaluation.sources import Source, named_fits, opened
from rainfield.inference.convergence import Diagnosis, diagnose
from rainfield.inference.fitting import digest
from rainfield.io.atomic import PathLike, check_output, replacing
from rainfield.io.outputs import HTML, format_for
from rainfield.models.fitted import Fitted
from rainfield.models.registry import workflow_named
from rainfield.prediction.grids import merge, nowcast
from rainfield.report import cells, chains, data, facts, findings, maps, predictive
from rainfield.report.comparison import doubtful, plot_comparison
from rainfield.report.pictures import Exhibit, exhibit

_COMMAND = re.compile(r"`((?:rainfield |--)[^`]*)`")

type Part = dict[str, Any]
"""What one part of a template shows."""


def write_report(
    fits: Source | Sequence[Source] | Mapping[str, Source],
    path: PathLike,
    *,
    steps: int = 6,
    members: int = 24,
) -> None:
    """Write a report on a fit, or on several with their comparison, as one HTML file.

    Fits are DataTrees or their files; a dict gives them names. The nowcast has `steps` scans and
    `members` members. The same fits always give the same page.
    """
    steps, members = checks.whole("steps", steps, 1), checks.whole("members", members, 1)
    sources = named_fits([fits] if isinstance(fits, xr.DataTree | str | os.PathLike) else fits)
    check_output(path, [fit for fit in sources.values() if isinstance(fit, str | os.PathLike)])
    format_for(path, "a report", HTML)
    storms: dict[str, Part] = {}
    parts = [_fit(name, opened(fit), storms, steps, members) for name, fit in sources.items()]
    page = _template().render(
        fits=parts,
        storms=list(storms.values()),
        comparison=_comparison(sources) if len(sources) > 1 else None,
        version=version("rainfield"),
    )
    with replacing(path) as scratch:
        # A file's name need not be valid text.
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rainfield.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "split_at_commands": _COMMAND.split}
    return environment.get_template("report.html.j2")


def _number(value: float, form: str = ".4g") -> str:
    return format(value, form).replace("-", "−") if math.isfinite(value) else "–"


def _fit(name: str, fit: xr.DataTree, storms: dict[str, Part], steps: int, members: int) -> Part:
    """All about one fit. Its storm joins `storms`, unless an earlier fit had the same."""
    fitted = Fitted(fit)
    storm, diagnosis, key = fitted.storm, diagnose(fit), digest(fitted.storm)
    if key not in storms:
        storms[key] = _storm(storm) | {"fits": []}
    storms[key]["fits"].append(name)
    motion = exhibit(maps.plot_motion, fit)
    return {
        "name": name,
        "diagnosis": diagnosis,
        "next_step": findings.next_step(fitted, diagnosis),
        "cautions": findings.cautions(fitted, diagnosis),
        "model": _model(fitted),
        "parameters": _parameters(fitted, diagnosis),
        "traces": exhibit(chains.plot_traces, fit),
        "priors": exhibit(chains.plot_priors, fit),
        "predictive": exhibit(predictive.plot_predictive, fit),
        "motion": motion,
        "cells": exhibit(cells.plot_cells, fit),
        "drift": "" if motion.absent else findings.drift(maps.motion_of(fitted)),
        "issued": facts.clock(storm.time[-1]),
        "members": members,
        "nowcast": _nowcast(fitted, steps, members),
        **_merged(fitted),
    }


def _storm(storm: Storm) -> Part:
    scans, rows, columns = storm.shape
    first, last = (f"{pd.Timestamp(time):%Y-%m-%d %H:%M}" for time in storm.time[[0, -1]])
    every = f", every {storm.interval.total_seconds() / 60:g} minutes" if scans > 1 else ""
    dy, dx = (abs(step) / 1000 for step in storm.spacing)
    summary = {
        "Period": f"{first} to {last.removeprefix(first[:11])} UTC"
        if scans > 1
        else f"{first} UTC",
        "Scans": f"{scans}{every}",
        "Grid": f"{rows} rows by {columns} columns; cells of {dx:.3g} × {dy:.3g} km",
        "Radar": _readings(storm.radar),
        "Gauges": f"{storm.gauge.shape[1]}; {_readings(storm.gauge)}"
        if storm.gauge.size
        else "none",
    }
    if storm.covariates:
        summary["Covariates"] = ", ".join(storm.covariates)
    return {
        "period": summary["Period"],
        "summary": summary,
        "credit": facts.credit(storm),
        "overview": exhibit(data.plot_storm, storm),
        "against": exhibit(data.plot_radar_against_gauges, storm),
        "findings": findings.radar_against_gauges(storm),
        "gauges": _gauges(storm),
    }


def _readings(rates: xr.DataArray) -> str:
    known = int(rates.count())
    if not known:
        return "all readings missing"
    missing = f"{rates.size - known:,} missing" if known < rates.size else "none missing"
    if not (rates > 0).any():
        return f"{known:,} readings, all dry; {missing}"
    return (
        f"{known:,} readings, {int((rates > 0).sum()) / known:.0%} of them wet, the largest "
        f"{float(rates.max()):.1f} mm/h; {missing}"
    )


def _gauges(storm: Storm) -> list[Part]:
    if not storm.gauge.size:
        return []
    columns = {
        "name": storm.gauge["station"],
        "east": storm.gauge["station_x"] / 1000,
        "north": storm.gauge["station_y"] / 1000,
        "missing": storm.gauge.isnull().sum("time"),
    }
    for name, rates in zip(("gauge", "radar"), facts.pairs(storm), strict=True):
        known = facts.has_interval(storm)
        columns[name] = facts.depth(rates, storm) if known else rates[0] * np.nan
    return pd.DataFrame({k: v.values for k, v in columns.items()}).to_dict("records")


def _model(fitted: Fitted) -> Part:
    attrs, sizes = fitted.tree.attrs, fitted.group("posterior").sizes
    description = inspect.getdoc(workflow_named(fitted.name).build) or ""
    headline, *details = description.replace("`", "").split("\n\n")
    priors = {str(k): v.attrs["prior"].split("~")[-1] for k, v in fitted.group("prior").items()}
    # A prior that was given as text reads best as it was given.
    priors |= {k: v for k, v in fitted.settings.items() if k in priors and "(" in str(v)}
    fixed = {str(k): _number(float(v), "g") for k, v in fitted.constants.items() if not v.ndim}
    settings = {k: v for k, v in fitted.settings.items() if k not in priors | fixed}
    return {
        "name": fitted.name,
        "headline": headline,
        "details": details,
        "priors": priors,
        "fixed": fixed,
        "settings": {k: _setting(v) for k, v in (settings | fitted.options).items()},
        "sampler": fitted.sampler,
        "chains": sizes.get("chain", 0),
        "draws": sizes.get("draw", 0),
        "tune": attrs["tuning_steps"],
        "seed": attrs["seed"],
        "versions": json.loads(attrs["versions"]),
    }


def _setting(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return "not set" if value is None else str(value)


def _parameters(fitted: Fitted, diagnosis: Diagnosis) -> list[Part]:
    posterior = fitted.group("posterior")
    return [
        row
        | {
            "name": name,
            "size": math.prod(posterior[name].shape[2:]),
            "failed": any(problem.startswith(f"{name} has ") for problem in diagnosis.problems),
            # Enough digits to tell the ends of a narrow interval apart.
            "form": f".{_digits(row['mean'], row['sd'])}g",
        }
        for name, row in diagnosis.table.to_dict("index").items()
    ]


def _digits(mean: float, sd: float) -> int:
    return int(np.clip(math.log10(abs(mean) / sd) + 2.5, 3, 8)) if abs(mean) > 0 and sd > 0 else 3


def _merged(fitted: Fitted) -> Part:
    try:
        merged = merge(fitted.tree)
    except RainfieldError as error:
        return dict.fromkeys(("maps", "series"), Exhibit(absent=str(error)))
    return {
        "maps": exhibit(maps.plot_merged, merged, fitted.storm),
        "series": exhibit(maps.plot_gauges, merged, fitted.storm),
    }


def _nowcast(fitted: Fitted, steps: int, members: int) -> Exhibit:
    if workflow_named(fitted.name).needs_future_radar and has_radar(fitted.storm):
        return Exhibit(
            absent=f"{fitted.name} takes the radar as given, so it cannot forecast by itself. "
            "Make a nowcast of the radar with `rainfield nowcast STORM --model spectral -o "
            "radar.nc`, and pass it to `rainfield nowcast FIT --radar radar.nc -o nowcast.nc`."
        )
    return exhibit(lambda: maps.plot_nowcast(nowcast(fitted.tree, steps, members)))


def _comparison(sources: Mapping[str, Source]) -> Part:
    try:
        comparison = compare(sources, refit=False)
    except RainfieldError as error:
        return {"plot": Exhibit(absent=str(error)), "summary": "The fits cannot be compared."}
    table = comparison.table.assign(doubtful=doubtful(comparison.table))
    return {
        "plot": exhibit(plot_comparison, comparison),
        "summary": comparison.verdict,
        "held_out": {
            CAPTIONS[instrument]: rows.assign(doubtful=doubtful(rows)).to_dict("records")
            for instrument, rows in comparison.held_out().items()
        },
        "marginal": comparison.marginal.to_dict("records"),
        "tables": {
            k: rows.to_dict("records") for k, rows in table.groupby("instrument", sort=False)
        },
        "titles": TITLES,
        "warnings": table[(table["warning"] != "") & (table["instrument"] != "both")].to_dict(
            "records"
        ),
        "refused": comparison.refused,
        "notes": comparison.notes,
    }
