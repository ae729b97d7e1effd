"""Getting a fit from a command's arguments, and saying what it shows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rainfield.errors import RainfieldError

if TYPE_CHECKING:
    import xarray as xr

    from rainfield.inference.configuration import Configuration
    from rainfield.inference.pieces.fits import PiecedFit

_FLAGS = {("settings", False): "--set", ("pieces", True): "--whole"}


def run_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `rainfield.fit` among the shared options."""
    names = ("sampler", "draws", "tune", "until_converged", "chains", "cores")
    given = {name: options[name] for name in names if options.get(name) is not None}
    return given | {"random_seed": options["seed"], "progressbar": not options["quiet"]}


def configured(name: str, options: dict[str, Any]) -> Configuration:
    """The model of this name, as the shared options say."""
    from rainfield.inference.configuration import Configuration

    return Configuration(name, options["settings"], run_arguments(options))


def check_fitted_already(fit: xr.DataTree, source: Path, options: dict[str, Any]) -> None:
    """Refuse the options that only a storm can take."""
    agreeing = [name for name in ("model", "sampler") if options[name] == fit.attrs[name]]
    given = [
        _FLAGS.get((name, value is False), f"--{name.replace('_', '-')}")
        for name, value in options.items()
        if value not in (None, {}) and name not in ("seed", "quiet", "cores", *agreeing)
    ]
    if given:
        raise RainfieldError(
            f"{source} is fitted already, so {', '.join(given)} cannot apply. Leave that out, or "
            "give the storm file to fit again."
        )


@contextmanager
def saying_how_to_resume(saved: Callable[[], bool]) -> Iterator[None]:
    """Around a job that may be interrupted after some of its work is `saved`."""
    try:
        yield
    except BaseException:
        if saved():
            click.echo("The work so far is saved: add --resume to go on.", err=True)
        raise


def echo_pieces(fit: PiecedFit) -> None:
    """Print how many pieces were used, their verdict and any cautions."""
    from rainfield.inference.pieces.verdict import APPROXIMATION, cautions_of

    attrs = fit.attrs
    used = fit.used
    counts = ", ".join(f"{len(used[kind])} of the {kind}" for kind in used if used[kind])
    click.echo(f"{attrs['model']}, {attrs['sampler']} sampler, seed {attrs['seed']}")
    click.echo(f"{fit.storm}\nIn pieces, with fits: {counts or 'none needed'}.")
    click.echo(fit.verdict["verdict"])
    click.echo(f"Note: These draws are approximate. {APPROXIMATION}")
    for caution in cautions_of(used.get("gauges", [])):
        click.echo(f"Note: {caution}")


def echo_summary(fit: xr.DataTree, brief: bool = False) -> None:
    """Print the parameters, the verdict and any cautions; if `brief`, only chains' parameters."""
    from rainfield.inference.convergence import chained_variables, diagnose
    from rainfield.modelling.fitted import Fitted

    diagnosis = diagnose(fit)
    fitted = Fitted(fit)
    click.echo(f"{fitted.name}, {fitted.sampler} sampler, seed {fit.attrs['seed']}")
    click.echo(fitted.storm)
    formats = dict.fromkeys(diagnosis.table.columns, "{:.5g}".format)
    formats |= {"r_hat": "{:.3f}".format} | dict.fromkeys(("ess_bulk", "ess_tail"), "{:.0f}".format)
    table = diagnosis.table
    table = table[table.index.isin(chained_variables(fitted))] if brief else table
    if len(table):
        click.echo(table.to_string(formatters=formats, na_rep="-"))
    if arrays := [name for name in table.index if fit["posterior"][name].ndim > 2]:
        click.echo(f"Pooled over their elements, with the worst R-hat and ESS: {', '.join(arrays)}")
    click.echo(diagnosis.verdict)
    for caution in diagnosis.cautions:
        click.echo(f"Note: {caution}")
