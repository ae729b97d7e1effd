"""What `merge` and `nowcast` print of their result."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    import xarray as xr


def echo_result(result: xr.Dataset, output: Path) -> None:
    """Say how its total compares, what in it may surprise, and where it is."""
    from rainfield.io.files import result_format
    from rainfield.io.writing.outputs import GEOTIFF, series_beside
    from rainfield.io.writing.series import has_series
    from rainfield.prediction.volume import volume_sentence

    if totals := volume_sentence(result.attrs):
        click.echo(totals)
    if "comment" in result.attrs:
        click.echo(f"Note: {result.attrs['comment']}")
    members = result.sizes.get("member", 0)
    if (distinct := result.attrs.get("distinct_draws", members)) < members:
        click.echo(f"Note: The members repeat: the fit gives only {distinct} that differ.")
    if has_series(result) and result_format(output, series=True) == GEOTIFF:
        click.echo(f"Wrote {output}, and the series in {series_beside(output)}")
    else:
        click.echo(f"Wrote {output}")
