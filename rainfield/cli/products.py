"""What `merge` and `nowcast` share: checking what is asked for, and writing it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rainfield.cli.options import FORECAST_MODEL

if TYPE_CHECKING:
    import xarray as xr

    from rainfield.data.storm import Storm
    from rainfield.models.workflow import Workflow
    from rainfield.prediction.request import Request

_PRODUCTS = ("members", "accumulate", "catchment", "points", "quantiles", "thresholds")


def opened(
    source: Path, output: Path, given: dict[str, Any], steps: int | None = None
) -> tuple[Storm | xr.DataTree, Request]:
    """The storm or fit in `source`, and the checked request, whose options leave `given`."""
    from rainfield.data.storm import Storm
    from rainfield.io.atomic import check_output
    from rainfield.io.files import is_table, open_storm_or_fit
    from rainfield.models.fitted import Fitted
    from rainfield.prediction.request import requested

    asked = {name: given.pop(name) for name in _PRODUCTS}
    places = [asked[name] for name in ("catchment", "points") if asked[name]]
    check_output(output, [source, *places])
    grid = not is_table(output, bool(places))
    found = open_storm_or_fit(source)
    if isinstance(found, Storm):
        storm = found.select(until=given["until"], last=given["last"])
    else:
        storm = Fitted(found).storm
    return found, requested(storm, steps, **asked, grid=grid)


def to_be_fitted(found: Storm | xr.DataTree, given: dict[str, Any]) -> Workflow | None:
    """The model that a storm is about to be fitted with; None if it is a fit already."""
    from rainfield.data.storm import Storm
    from rainfield.models.registry import workflow_named

    return workflow_named(given["model"] or FORECAST_MODEL) if isinstance(found, Storm) else None


def write(result: xr.Dataset, request: Request, output: Path) -> None:
    """Save a result, and say what in it may surprise."""
    from rainfield.io.files import save

    save(result, output)
    if request.periods and request.periods.remainder:
        click.echo(f"Note: {request.periods.remainder}")
    if (distinct := result.attrs.get("distinct_draws", request.members)) < request.members:
        click.echo(f"Note: The members repeat: the fit gives only {distinct} that differ.")
    click.echo(f"Wrote {output}")
