"""What `merge` and `nowcast` share: checking what is asked for, making it, and writing it."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rainfield.cli import fits
from rainfield.cli.options import FORECAST_MODEL

if TYPE_CHECKING:
    import xarray as xr

    from rainfield.data.unread import UnreadStorm
    from rainfield.inference.configuration import Configuration
    from rainfield.prediction.pieces.running import Running
    from rainfield.prediction.request import Request

_PRODUCTS = ("members", "accumulate", "catchment", "points", "quantiles", "thresholds")
_NO_BEARING = ("cores", "progressbar", "random_seed")
_WORTH_SAVING_SECONDS = 20


def make(
    source: Path, output: Path, given: dict[str, Any], steps: int | None = None, radar: Any = None
) -> None:
    """The merge, or the nowcast of so many `steps`, of the storm or the fit in `source`."""
    from rainfield.data.storm import Storm
    from rainfield.io.files import storm_or_fit
    from rainfield.io.writing.outputs import series_beside
    from rainfield.jobs.work import has_results
    from rainfield.prediction.grids import for_output
    from rainfield.prediction.pieces.running import Running

    asked = for_output({name: given.pop(name) for name in _PRODUCTS}, output, source)
    asked |= {"progressbar": not given["quiet"]}
    how = Running(output, given.pop("resume"), given["cores"], given.pop("scheduler"))
    checkpoint = f"{output}.checkpoint"
    if how.resume and not has_results(checkpoint):
        click.echo(f"There is no checkpoint of {output}, so the job starts afresh.", err=True)
    with (
        storm_or_fit(source, given["until"], given["last"]) as found,
        fits.saying_how_to_resume(lambda: has_results(checkpoint)),
    ):
        if isinstance(found, Storm):
            result, request = _from_storm(found, given, asked | {"steps": steps}, radar, how)
        else:
            fits.check_fitted_already(found, source, given)
            result, request = _from_fit(found, given["seed"], asked | {"steps": steps}, radar, how)
    _echo_result(result, request)
    if asked["bands"] and request.series:
        click.echo(f"Wrote {output}, and the series in {series_beside(output)}")
    else:
        click.echo(f"Wrote {output}")


def _from_fit(
    fit: xr.DataTree, seed: int | None, asked: dict[str, Any], radar: Any, how: Running
) -> tuple[xr.Dataset, Request]:
    from rainfield.inference.convergence import verdict_attributes
    from rainfield.prediction.grids import from_fit

    if not (verdict := verdict_attributes(fit))["converged"]:
        click.echo(verdict["verdict"], err=True)
    return from_fit(fit, asked, radar, seed, how)


def _from_storm(
    storm: UnreadStorm, given: dict[str, Any], asked: dict[str, Any], radar: Any, how: Running
) -> tuple[xr.Dataset, Request]:
    from rainfield.inference.fitting import fit_storm, wants_pieces
    from rainfield.inference.pieces import plan, starting
    from rainfield.prediction.grids import check_future_radar
    from rainfield.prediction.pieces.running import from_pieces
    from rainfield.prediction.request import requested

    of = fits.configured(given["model"] or FORECAST_MODEL, given)
    pieces = given["pieces"]
    if asked["steps"] is not None:
        check_future_radar(of.workflow, radar is not None, storm)
    if pieces is None and of.can_be_pieced and plan.is_large(storm):
        pieces = True
    if not wants_pieces(storm, of, pieces):
        request = requested(storm, **asked)
        return _whole(storm, of, request, radar, how), request
    request = requested(storm, **asked, pieces=True, streamed=True)
    fit = starting.pieced(storm, of, fit_storm)
    result = from_pieces(fit, request, None, how)
    fits.echo_pieces(fit)
    return result, request


def _whole(
    unread: UnreadStorm, of: Configuration, request: Request, radar: Any, how: Running
) -> xr.Dataset:
    """Its checkpoint has the chains, and then the fit if that took long."""
    from rainfield.inference.configuration import seed_or_fresh
    from rainfield.inference.fitting import digest, fit_storm
    from rainfield.inference.pieces import starting
    from rainfield.io.files import open_fit, save
    from rainfield.jobs import work
    from rainfield.jobs.tasks import Workers
    from rainfield.modelling.fitted import Fitted
    from rainfield.prediction.ensemble import check_joint_draws
    from rainfield.prediction.grids import from_whole

    if request.joint and request.steps is None:
        check_joint_draws(of.workflow, of.sampler)
    of.check_memory(unread)
    request.check_memory(of.workflow, unread)
    starting.say_if_idle(how.scheduler)
    storm = unread.read()
    name = of.workflow.name
    seed = of.run["random_seed"]
    began = time.time()
    job = {key: value for key, value in of.run.items() if key not in _NO_BEARING}
    job |= {
        "model": name,
        "settings": of.chosen,
        "data": digest(storm),
        "seed": seed_or_fresh(seed),
    }
    assert how.output is not None
    with work.beside(how.output) as checkpoint, work.working(checkpoint, Workers(1)) as saved:
        run = of.run | {"random_seed": saved.join(job, how.resume, seed is not None)}
        if (path := saved.folder / "fit.nc").exists():
            fit = open_fit(path)
        else:
            fit = fit_storm(storm, name, of.chosen, **run, checkpoint=saved.folder, resume=True)
            if time.time() - began > _WORTH_SAVING_SECONDS:
                save(fit, path)
        fits.echo_summary(fit)
        save(result := from_whole(Fitted(fit), request, radar, None), how.output)
    return result


def _echo_result(result: xr.Dataset, request: Request) -> None:
    """Say how its total compares, and what in it may surprise."""
    from rainfield.prediction.volume import volume_sentence

    if totals := volume_sentence(result.attrs):
        click.echo(totals)
    if request.periods and request.periods.remainder:
        click.echo(f"Note: {request.periods.remainder}")
    if (distinct := result.attrs.get("distinct_draws", request.members)) < request.members:
        click.echo(f"Note: The members repeat: the fit gives only {distinct} that differ.")
