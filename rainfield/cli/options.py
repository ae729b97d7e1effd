"""Options that several commands share, so that each has one name and one meaning."""

import ast
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

DEFAULT_MODEL = "advection-diffusion"
FORECAST_MODEL = "spectral"
FILE = click.Path(path_type=Path)
_WORDS = {"true": True, "false": False, "none": None}

type Decorator = Callable[[Any], Any]


def value_of(text: str) -> Any:
    """A typed setting: a number, true, false, none, a list of numbers, or else the text."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def pairs(texts: tuple[str, ...]) -> dict[str, str]:
    """The keys and values of repeated KEY=VALUE options."""
    found: dict[str, str] = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        key = key.replace("-", "_")
        if not (key and equals and value):
            raise click.BadParameter(f"{text!r} is not KEY=VALUE, such as imputed_steps=3.")
        if found.setdefault(key, value) != value:
            raise click.BadParameter(f"{key} is given twice. Keep one of them.")
    return found


def numbers(ctx: click.Context, option: click.Parameter, text: str | None) -> list[float] | None:
    """A callback for a list such as 0.1,1,5."""
    try:
        return None if text is None else [float(item) for item in text.split(",")]
    except ValueError as error:
        raise click.BadParameter(f"{text!r} is not a list of numbers such as 0.1,1,5.") from error


def chosen_model(name: str | None) -> str:
    """The model of a command other than merge and nowcast. It says so if that is its default."""
    if not name:
        click.echo(
            f"Note: No --model was given, so this uses {DEFAULT_MODEL}. The default of merge and "
            f"nowcast is another: for that one, add --model {FORECAST_MODEL}.",
            err=True,
        )
    return name or DEFAULT_MODEL


def together(*decorators: Decorator) -> Decorator:
    """Several options as one decorator."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def output(meaning: str) -> Decorator:
    """The file or folder to write."""
    return click.option("-o", "--output", type=FILE, required=True, help=meaning)


model = click.option(
    "--model",
    metavar="NAME|FILE.py:FUNCTION",
    help="The model, or a function that returns a StormModel.  "
    f"[default: {FORECAST_MODEL} for merge and nowcast, else {DEFAULT_MODEL}]",
)
models_again = click.option(
    "--model",
    "models",
    metavar="FILE.py:FUNCTION",
    multiple=True,
    help="The function of a fit's StormModel, since a fit holds no code. May be repeated.",
)
settings = click.option(
    "--set",
    "settings",
    metavar="KEY=VALUE",
    multiple=True,
    callback=lambda ctx, option, texts: {k: value_of(v) for k, v in pairs(texts).items()},
    help='A setting of the model or its sampler, such as imputed_steps=3 or "mean=Normal(0, 2)".',
)
seed = click.option("--seed", type=int, help="The same seed gives the same result.")
quiet = click.option("--quiet", is_flag=True, help="Show no progress bars.")
steps = click.option(
    "--steps", type=click.IntRange(1), default=6, show_default=True, help="Scans to forecast."
)
members = click.option(
    "--members", type=click.IntRange(1), default=24, show_default=True, help="Forecast members."
)
catchment = click.option(
    "--catchment",
    type=FILE,
    help="GeoJSON, GeoPackage, shapefile or NetCDF mask: adds each catchment's average.",
)
weights = click.option(
    "--weights",
    metavar="W,W...",
    callback=numbers,
    help="One for each fit, such as the stacking weights that compare prints.  [default: equal]",
)
products = together(
    click.option(
        "--accumulate",
        metavar="DURATION|all",
        help="Write depths in mm, over periods such as 1h or over all scans, in place of rates.",
    ),
    catchment,
    click.option(
        "--points",
        type=FILE,
        help="A CSV of names with x,y or longitude,latitude: adds the series in their cells.",
    ),
    click.option(
        "--quantiles", metavar="P,P...", callback=numbers, help="[default: 0.05,0.5,0.95]"
    ),
    click.option(
        "--thresholds",
        metavar="R,R...",
        callback=numbers,
        help="mm/h, or mm with --accumulate.  [default: 0.1,1,5,10, and for depths also 25,50]",
    ),
)
_of_a_run = together(
    click.option("--sampler", metavar="NAME", help="The sampler.  [default: the model's fastest]"),
    settings,
    click.option("--draws", type=int, help="Draws of each chain after tuning."),
    click.option("--tune", type=int, help="Tuning (warm-up) iterations of each chain."),
    click.option(
        "--until-converged",
        metavar="LIMIT",
        help="Go on sampling until the chains converge, for up to this long a fit, as 10min.",
    ),
    click.option("--chains", type=int, help="Chains.  [default: 2]"),
    click.option("--cores", type=int, help="Processes at once.  [default: all cores]"),
    seed,
    quiet,
)
sampling = together(model, _of_a_run)
_scans = together(
    click.option("--until", metavar="TIME", help="The last scan to use, as 2018-08-12T11:50 UTC."),
    click.option("--last", type=int, metavar="N", help="Use only the N scans that end there."),
)
fitting = together(_scans, sampling)
fitting_several = together(
    _scans,
    click.option(
        "--model",
        metavar="NAME|FILE.py:FUNCTION",
        multiple=True,
        help="The model, or a function that returns a StormModel. Repeat it to rank several.  "
        f"[default: {DEFAULT_MODEL}]",
    ),
    _of_a_run,
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run the fits or the pieces on this Dask cluster."
)
large = together(
    click.option(
        "--pieces/--whole",
        default=None,
        help="Take the storm in overlapping tiles and windows, or not.  [default: by its size]",
    ),
    scheduler,
    click.option("--resume", is_flag=True, help="Go on with an interrupted job to this output."),
)
