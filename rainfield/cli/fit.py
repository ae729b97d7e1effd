"""rainfield fit"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options
from rainfield.cli.fits import echo_summary, fit_with


@click.command("fit")
@click.argument("storm", type=options.FILE)
@options.fitting
@click.option("--resume", is_flag=True, help="Go on with an interrupted fit to the same output.")
@options.output("The fit to write.")
def command(storm: Path, output: Path, resume: bool, **fitting: Any) -> None:
    """Fit a model to a storm.

    While it runs, the chains are saved in the folder OUTPUT.checkpoint.
    """
    from rainfield.inference.checkpoint import Checkpoints
    from rainfield.io.atomic import check_output
    from rainfield.io.files import open_storm, save

    check_output(output, [storm])
    checkpoints = Checkpoints(f"{output}.checkpoint")
    if resume and not checkpoints.started:
        click.echo(f"There is no checkpoint of {output}, so the fit starts afresh.", err=True)
    try:
        fit = fit_with(open_storm(storm), fitting, checkpoint=checkpoints.folder, resume=resume)
        save(fit, output)
    except BaseException:
        if checkpoints.started:
            click.echo("The chains so far are saved: add --resume to go on.", err=True)
        else:
            checkpoints.remove()
        raise
    checkpoints.remove()
    echo_summary(fit)
    click.echo(f"Wrote {output}")
