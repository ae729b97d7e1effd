"""rainfield fit"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options
from rainfield.cli.fits import echo


@click.command("fit")
@click.argument("storm", type=options.FILE)
@options.fitting
@options.large
@options.output("The fit to write.")
def command(storm: Path, output: Path, **given: Any) -> None:
    """Fit a model to a storm.

    While it runs, the chains or the pieces are saved in the folder OUTPUT.checkpoint.
    """
    from rainfield.inference.configuration import Sampling
    from rainfield.inference.planning import Fitting, Running, fit_to_file

    sampling = Sampling(
        sampler=given["sampler"],
        draws=given["draws"],
        tune=given["tune"],
        until_converged=given["until_converged"],
        chains=given["chains"],
        random_seed=given["seed"],
    )
    model = options.chosen_model(given["model"])
    fitting = Fitting(
        model, given["settings"], sampling, given["pieces"], given["until"], given["last"]
    )
    running = Running(
        output, given["resume"], given["cores"], given["scheduler"], not given["quiet"], echo
    )
    fit_to_file(storm, fitting, running)
    click.echo(f"Wrote {output}")
