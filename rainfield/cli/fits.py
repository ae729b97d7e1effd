"""What the commands that fit share: their keywords, and how they print."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import xarray as xr


def run_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `rainfield.fit` among the shared options."""
    names = ("sampler", "draws", "tune", "until_converged", "chains", "cores")
    given = {name: options[name] for name in names if options.get(name) is not None}
    return given | {"random_seed": options["seed"], "progressbar": not options["quiet"]}


def pass_models_again(fits: Sequence[Path], models: Sequence[str]) -> None:
    """Give each of `--model` to the stored fits that are of it."""
    from rainfield.io.files import read_fit
    from rainfield.modelling.lookup import pass_again

    for model in models:
        pass_again(map(read_fit, fits), model)


def echo(line: str) -> None:
    """The library's `log`: what it says of a result goes to standard output, asides to error."""
    from rainfield.progress import Aside

    click.echo(line, err=isinstance(line, Aside))


def echo_summary(fit: xr.DataTree, brief: bool = False) -> None:
    """Print the parameters, the verdict and any cautions; if `brief`, only chains' parameters."""
    from rainfield.inference.summaries import fit_summary

    click.echo(fit_summary(fit, brief))
