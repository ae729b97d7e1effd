"""The report: one HTML file that needs nothing else to be read."""

import base64
import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import jinja2
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.evaluation import tables
from rainfield.evaluation.assessing import Assessed, assessed
from rainfield.evaluation.baselines import title as baseline_title
from rainfield.evaluation.comparison import comparison_of
from rainfield.evaluation.criteria.conditional import TITLES
from rainfield.evaluation.holdout.forecasts import Design
from rainfield.evaluation.holdout.refits import Effort
from rainfield.evaluation.sources import Source, named_fits, opened
from rainfield.inference.fitting import digest
from rainfield.inference.pieces.again import AnyFit, decoded
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.io.geometry.map_lines import COAST_CREDIT, Outlines
from rainfield.io.writing.atomic import PathLike, check_output, replacing
from rainfield.io.writing.outputs import HTML, format_for
from rainfield.modelling.lookup import workflow_of
from rainfield.prediction.catchments import Catchments, over_catchments
from rainfield.prediction.future_radar import needs_radar_nowcast
from rainfield.prediction.grids import nowcast
from rainfield.prediction.supports import Support
from rainfield.report import data, diagnostics, facts, findings, maps, totals, trust
from rainfield.report.animation import animation_of
from rainfield.report.answer import answer_of
from rainfield.report.comparison import plot_comparison
from rainfield.report.description import (
    number,
    storm_summary,
    time_in,
)
from rainfield.report.geography import Geography
from rainfield.report.pictures import Exhibit, exhibit
from rainfield.report.skill import skill_of, thinned

_COMMAND = re.compile(r"`((?:rainfield |--)[^`]*)`")
_LARGE_DPI = 280

type Part = dict[str, Any]
"""What one part of a template shows."""


@dataclass(frozen=True)
class _Region:
    """A storm with the places that were asked for. Its fits share it, and so their maps' scales."""

    storm: Storm
    outlines: Outlines | None
    catchments: Support | None
    geography: Geography
    fits: list[str]


def write_report(
    fits: Source | Sequence[Source] | Mapping[str, Source],
    path: PathLike,
    *,
    steps: int = 6,
    members: int = 24,
    title: str = "Rainfall report",
    catchment: Catchments | None = None,
    outlines: Outlines | None = None,
    refit: bool = False,
) -> None:
    """Write a report on a fit, or on several with their comparison, as one HTML file.

    It opens with the event's totals and peaks, their map, the held-out skill and whether to trust
    them. An animation and the folded diagnostics follow. The same fits give the same page.

    Parameters
    ----------
    fits : fit, path, list or dict
        Fits or their files, whole or in pieces. A dict gives them names.
    path : path
        The file to write.
    steps, members : int
        The nowcast's scans and ensemble size.
    title : str
        The page's heading.
    catchment : path, GeoJSON or array, optional
        Catchments to draw and to give totals for, as for `rainfield.merge`.
    outlines : path or GeoJSON, or a list of those, optional
        Lines or polygons to draw on the maps, from GeoJSON, a GeoPackage or a shapefile.
    refit : bool
        Whether to fit again where a held-out score needs that. If false, such a score is marked.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> rf.report.write_report(fit, "report.html", title="Rain over Gothenburg")
    """
    steps = checks.whole("steps", steps, 1)
    members = checks.whole("members", members, 1)
    refit = checks.flag("refit", refit)
    if not isinstance(title, str) or not title.strip():
        raise RainfieldError(f"The title must be some text, not {title!r}. Or leave it out.")
    sources = named_fits([fits] if isinstance(fits, xr.DataTree | str | os.PathLike) else fits)
    layers = outlines if isinstance(outlines, list | tuple) else [outlines]
    inputs = (*sources.values(), catchment, *layers)
    check_output(path, [given for given in inputs if isinstance(given, str | os.PathLike)])
    format_for(path, "a report", HTML)

    # Every file is read before any long work.
    regions: dict[str, _Region] = {}
    region_of = {}
    for name, source in sources.items():
        if (key := digest(storm := decoded(opened(source)).storm)) not in regions:
            areas = None if catchment is None else over_catchments(catchment, storm.dataset)
            geography = Geography(storm.dataset, outlines, areas)
            regions[key] = _Region(storm, outlines, areas, geography, [])
        region_of[name] = regions[key]
        regions[key].fits.append(name)
    is_quick = len(sources) == 1 and not refit
    to_score = {k: thinned(opened(v)) for k, v in sources.items()} if is_quick else sources
    scored = assessed(to_score, Design(steps=steps), Effort(refit=refit), len(sources) > 1)
    parts = [
        _results(opened(sources[one.name]), one, region_of[one.name], steps, members)
        for one in scored
    ]
    page = _template().render(
        title=title,
        fits=parts,
        storms=[_storm(region) for region in regions.values()],
        comparison=_comparison(scored, refit) if len(scored) > 1 else None,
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
    environment.filters |= {"number": number, "split_at_commands": _COMMAND.split}
    environment.filters["baseline_title"] = baseline_title
    # The page's security policy lets this script run, by its hash, and no other.
    script = files("rainfield.report").joinpath("templates/animation.js").read_text("utf-8")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template(
        "report.html.j2", globals={"script": script, "script_hash": script_hash}
    )


def _storm(region: _Region) -> Part:
    storm = region.storm
    return {
        "fits": region.fits,
        "summary": storm_summary(storm),
        "credits": [facts.credit(storm), COAST_CREDIT if region.geography.coasts else ""],
        "overview": exhibit(partial(data.plot_storm, outlines=region.outlines), storm),
        "against": exhibit(data.plot_radar_against_gauges, storm),
        "findings": findings.radar_against_gauges(storm),
        "has_gauges": bool(storm.gauge.size),
    }


def _results(
    tree: xr.DataTree, scored: Assessed, region: _Region, steps: int, members: int
) -> Part:
    """All about one fit."""
    fit = decoded(tree)
    storm = region.storm
    geography = region.geography
    skill = skill_of(scored, storm)

    def on_map(plot: Any, *arguments: Any) -> Exhibit:
        return exhibit(partial(plot, outlines=region.outlines), *arguments)

    try:
        forecast = _nowcast(tree, fit, steps, members)
        found: Part = {"nowcast": on_map(maps.plot_nowcast, forecast)}
    except RainfieldError as error:
        forecast = None
        found = {"nowcast": Exhibit(absent=str(error))}
    try:
        answer = answer_of(tree, fit, region.catchments)
        found |= {
            "total": exhibit(totals.total_map, answer, storm, geography, dpi=_LARGE_DPI),
            "beside": exhibit(totals.beside_total, answer, storm, geography),
            "maps": on_map(maps.plot_merged, answer.merged, storm),
            "series": exhibit(maps.plot_gauges, answer.merged, storm),
            "animation": animation_of(answer.merged, forecast, storm, geography),
        }
    except RainfieldError as error:
        answer = None
        found |= dict.fromkeys(("total", "beside", "maps", "series"), Exhibit(absent=str(error)))
    examined = diagnostics.examined(fit)
    judged = fit if isinstance(fit, PiecedFit) else examined
    assert judged is not None
    checked = trust.checks_of(judged, answer, skill)
    return found | {
        "name": scored.name,
        "model_name": tree.attrs["model"],
        "answer": answer,
        "skill": skill,
        "place": geography.place,
        "when": partial(time_in, storm),
        "checks": checked,
        "trust": trust.summed_up(checked),
        "pieces": diagnostics.piece_rows(fit) if isinstance(fit, PiecedFit) else None,
        "details": diagnostics.details_of(examined, region.outlines) if examined else None,
        "issued": time_in(storm, storm.time[-1]),
        "members": members,
    }


def _nowcast(tree: xr.DataTree, fit: AnyFit, steps: int, members: int) -> xr.Dataset:
    if needs_radar_nowcast(workflow_of(fit), fit.storm):
        raise RainfieldError(
            f"{tree.attrs['model']} takes the radar as a covariate, so it cannot forecast by "
            "itself. Make a nowcast of the radar with `rainfield nowcast STORM --model spectral "
            "-o radar.nc`, and pass it to `rainfield nowcast FIT --radar radar.nc -o nowcast.nc`."
        )
    return nowcast(tree, steps, members)


def _comparison(scored: list[Assessed], refit: bool) -> Part:
    """The very tables and sentences that the terminal shows."""
    try:
        comparison = comparison_of(scored)
    except RainfieldError as error:
        return {"absent": str(error), "summary": "The fits cannot be compared."}
    held_out = tables.held_out_cells(comparison)
    if len(comparison.by_storm):
        for instrument in comparison.held_out():
            each = tables.storm_cells(comparison.by_storm, instrument)
            held_out[f"{TITLES[instrument]}: each storm's CRPS in mm/h"] = each
    return {
        "absent": "",
        "plot": exhibit(plot_comparison, comparison),
        "summary": comparison.verdict,
        "refit": refit,
        "held_out": held_out,
        "doubts": tables.doubts_of(comparison),
        "criteria": tables.criteria_cells(comparison),
        "criteria_doubts": tables.criteria_doubts(comparison),
        "refused": comparison.refused,
        "notes": comparison.notes,
    }
