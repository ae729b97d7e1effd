"""rainfield prepare"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options

_LABELS = click.Choice(["end", "start"], case_sensitive=False)


def _numbers(flag: str, metavar: str, meaning: str) -> options.Decorator:
    return click.option(flag, metavar=metavar, callback=options.numbers, help=meaning)


def _text(flag: str, metavar: str, meaning: str) -> options.Decorator:
    return click.option(flag, metavar=metavar, help=meaning)


def _float(flag: str, metavar: str, meaning: str) -> options.Decorator:
    return click.option(flag, metavar=metavar, type=float, help=meaning)


reading = options.together(
    click.option(
        "--gauges",
        type=options.FILE,
        multiple=True,
        help="Readings: CSV, xlsx, NetCDF, .gz, .zip, or a folder. May be repeated.",
    ),
    click.option(
        "--stations", type=options.FILE, multiple=True, help="A table of the gauges' positions."
    ),
    _text("--variable", "NAME", "The radar's variable or ODIM quantity."),
    _text("--units", "UNITS", "The radar's units: mm/h, mm, mm/5min, mm/s, dBZ..."),
    _numbers("--zr", "A,B", "The Z-R relation Z = A R^B.  [default: the file's, or 200,1.6]"),
    _float("--dry-below", "MM/H", "Radar rates below this are dry."),
    _float("--max-rate", "MM/H", "Radar rates above this are missing."),
    _text("--missing", "CODE,...", "Further values that stand for no reading."),
    _text(
        "--dry",
        "CODE,...",
        "Values that stand for no echo or a trace; 'fill' for the radar's fill.",
    ),
    _numbers("--box", "W,S,E,N", "Crop to this box, in degrees or in the grid's metres."),
    click.option("--coarsen", type=int, metavar="N", help="Average blocks of N x N cells."),
    _text("--crs", "CRS", "The radar's projection, as EPSG:27700 or a PROJ string."),
    click.option(
        "--grid-units",
        type=click.Choice(["m", "km", "ft", "degrees"]),
        help="The units of the radar's axes.",
    ),
    _float(
        "--cell-size", "METRES", "The cells for polar sweeps, or for gauges alone.  [default: 1000]"
    ),
    _float("--elevation-angle", "DEGREES", "The polar sweep to use.  [default: the lowest]"),
    _text("--start", "TIME", "The first scan, as 2018-08-12T11:50 UTC."),
    _text("--until", "TIME", "The last scan."),
    _text("--interval", "LENGTH", "Sum radar and gauges to this interval, as 15min."),
    click.option("--radar-label", type=_LABELS, help="What a scan's time marks.  [default: end]"),
    _text("--gauge-units", "UNITS", "The gauges' units: mm, mm/h, 0.1mm, in..."),
    _text("--gauge-interval", "LENGTH", "The time that a reading covers, as 1h; or 'tips'."),
    click.option(
        "--gauge-label", type=_LABELS, help="What a reading's time marks.  [default: end]"
    ),
    click.option(
        "--running-totals/--no-running-totals",
        default=None,
        help="Whether the gauges count up.  [default: by the column's name and values]",
    ),
    _text("--shift-gauges", "LENGTH", "Add this to the gauges' times, as -70min."),
    _text("--timezone", "ZONE", "Of a gauge table, as Europe/London or +01:00.  [default: UTC]"),
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="Of dates like 01/02/2024."
    ),
    _text("--encoding", "NAME", "The code page of a table, as cp1251."),
    click.option(
        "--column",
        "columns",
        metavar="ROLE=NAME",
        multiple=True,
        callback=lambda ctx, option, texts: options.pairs(texts),
        help="The column for time, station, rain, lon, lat, x, y... May be repeated.",
    ),
)
"""How to read radar and gauges."""


@click.command("prepare")
@click.argument("radar", nargs=-1, type=options.FILE)
@reading
@options.output("The storm to write.")
def command(
    radar: tuple[Path, ...],
    gauges: tuple[Path, ...],
    stations: tuple[Path, ...],
    output: Path,
    **settings: Any,
) -> None:
    """Turn radar and gauge files into a storm, and say what was understood.

    RADAR is CF NetCDF, Zarr, ODIM HDF5, RADOLAN, KNMI HDF5, GRIB, GeoTIFF or a polar format that
    xradar opens: one file, one for each scan, or a folder. Without it, --box and --cell-size make
    the grid for a storm of gauges alone.
    """
    from rainfield.io.files import check_whole, save
    from rainfield.io.listing import radar_files, table_files
    from rainfield.io.preparation import prepare
    from rainfield.io.writing.atomic import check_output

    check_output(output, [*radar_files(radar), *table_files([*gauges, *stations])])
    check_whole(output, "a storm")
    save(prepare(radar or None, gauges or None, stations or None, **settings), output)
    click.echo(f"Wrote {output}")
