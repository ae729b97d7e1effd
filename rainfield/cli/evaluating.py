"""What the commands that evaluate models share: their options, and how they print."""

import json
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


as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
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
    options.fitting,
    options.scheduler,
    as_json,
)


def arguments(given: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `validate` and `sweep` among those options."""
    design = {name: given[name] for name in _DESIGN if given.get(name) is not None}
    shared = {name: given[name] for name in ("leave_out", "settings", "scheduler")}
    return run_arguments(given) | design | shared | {"model": options.chosen_model(given["model"])}


def echo_result(result: Any, json_wanted: bool) -> None:
    """Print a result as a table, or as JSON."""
    click.echo(json.dumps(result.to_dict(), allow_nan=False) if json_wanted else result)
