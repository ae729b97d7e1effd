"""Getting a fit from a command's arguments, and saying what it shows."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rainfield.cli.options import FORECAST_MODEL, chosen_model
from rainfield.errors import RainfieldError

if TYPE_CHECKING:
    import xarray as xr

    from rainfield.data.storm import Storm


def run_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `rainfield.fit` among the shared options."""
    names = ("sampler", "draws", "tune", "until_converged", "chains", "cores")
    given = {name: options[name] for name in names if options.get(name) is not None}
    return given | {"random_seed": options["seed"], "progressbar": not options["quiet"]}


def fit_with(storm: Storm, options: dict[str, Any], **extra: Any) -> xr.DataTree:
    """Fit a storm as the shared options say."""
    from rainfield.inference.fitting import fit_storm

    storm = storm.select(until=options["until"], last=options["last"])
    name = chosen_model(options["model"])
    return fit_storm(storm, name, options["settings"], **run_arguments(options), **extra)


def fit_of(found: Storm | xr.DataTree, source: Path, options: dict[str, Any]) -> xr.DataTree:
    """The fit found in a file, or a new fit of its storm. Either way, say if it has converged."""
    from rainfield.data.storm import Storm
    from rainfield.inference.convergence import verdict_attributes

    if isinstance(found, Storm):
        found = fit_with(found, options | {"model": options["model"] or FORECAST_MODEL})
        echo_summary(found)
        return found
    agreeing = [name for name in ("model", "sampler") if options[name] == found.attrs[name]]
    given = [
        "--set" if name == "settings" else f"--{name.replace('_', '-')}"
        for name, value in options.items()
        if value not in (None, {}) and name not in ("seed", "quiet", "cores", *agreeing)
    ]
    if given:
        raise RainfieldError(
            f"{source} is fitted already, so {', '.join(given)} cannot apply. Leave that out, or "
            "give the storm file to fit again."
        )
    if not (verdict := verdict_attributes(found))["converged"]:
        click.echo(verdict["verdict"], err=True)
    return found


def echo_summary(fit: xr.DataTree, brief: bool = False) -> None:
    """Print the parameters, the verdict and any cautions; if `brief`, only chains' parameters."""
    from rainfield.inference.convergence import chained_variables, diagnose
    from rainfield.models.fitted import Fitted

    diagnosis, fitted = diagnose(fit), Fitted(fit)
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
