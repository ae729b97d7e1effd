"""What the commands that evaluate models share: their options, and how they print."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from rainfield.cli import options
from rainfield.cli.fits import run_arguments

LEAVE_OUT = click.Choice(["gauges", "future", "random"])
_DESIGN = ("folds", "origins", "steps", "members", "window", "repeats", "fraction", "thresholds")


def _origins(ctx: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    return int(text) if text.strip().isdecimal() else [time.strip() for time in text.split(",")]


printing = options.together(
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
    click.option("--verbose", is_flag=True, help="Print every table, warning and note."),
)
refitting = options.together(
    click.option("--folds", type=int, help="gauges: groups of gauges.  [default: one at a time]"),
    click.option(
        "--origins",
        metavar="N|TIME,...",
        callback=_origins,
        help="future: how many origins, or their times.  [default: 3]",
    ),
    click.option("--steps", type=int, help="future: scans to forecast.  [default: 6]"),
    click.option("--members", type=int, help="future: forecast members.  [default: 24]"),
    click.option("--window", type=int, help="future: scans that each fit sees.  [default: all]"),
    click.option("--repeats", type=int, help="random: hold-outs.  [default: 10]"),
    click.option("--fraction", type=float, help="random: the share left out.  [default: 0.1]"),
    options.fitting_several,
    options.scheduler,
    printing,
)


def by_name(paths: Sequence[Path]) -> dict[str, Path]:
    """Files by their stems, or by their whole paths if two stems are the same."""
    from rainfield.evaluation.sources import numbered

    distinct = len({path.stem for path in paths}) == len(paths)
    names = numbered(path.stem if distinct else str(path) for path in paths)
    return dict(zip(names, paths, strict=True))


def arguments(paths: Sequence[Path], given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `validate` and `sweep`, from the storms' files and those options."""
    from rainfield.io.files import open_storm

    scans = {name: given[name] for name in ("until", "last")}
    storms = {name: open_storm(path, **scans) for name, path in by_name(paths).items()}
    models = list(dict.fromkeys(given["model"])) or [options.chosen_model(None)]
    what: dict[str, Any] = {"storm": storms, "model": models}
    if len(storms) == len(models) == 1:
        what = {"storm": next(iter(storms.values())), "model": models[0]}
    design = {name: given[name] for name in _DESIGN if given.get(name) is not None}
    shared = {name: given[name] for name in ("leave_out", "settings", "scheduler")}
    return what | run_arguments(given) | design | shared


def echo_result(result: Any, json_wanted: bool, verbose: bool) -> None:
    """Print a result as text, or as JSON."""
    if json_wanted:
        click.echo(json.dumps(result.to_dict(), allow_nan=False))
    else:
        click.echo(result.to_text(verbose))
