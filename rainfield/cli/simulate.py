"""rainfield simulate"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options


@click.command("simulate")
@options.model
@options.settings
@click.option("--like", type=options.FILE, help="A storm whose grid, times and gauges to use.")
@click.option("--scans", type=int, help="Scans, 10 minutes apart.")
@click.option("--rows", type=int, help="Rows of 1 km cells.")
@click.option("--columns", type=int, help="Columns of 1 km cells.")
@click.option("--gauges", type=int, help="Gauges, scattered at random.")
@options.seed
@options.output("The storm to write.")
def command(
    model: str | None,
    settings: dict[str, Any],
    like: Path | None,
    seed: int | None,
    output: Path,
    **sizes: Any,
) -> None:
    """Draw a storm from a model.

    The file keeps the parameters and the rain at the ground in variables called true_*.
    """
    from rainfield.io.files import check_whole, open_storm, save
    from rainfield.io.writing.atomic import check_output
    from rainfield.modelling.lookup import portable, workflow_for
    from rainfield.simulation import check_settings, simulate

    check_output(output, [like] if like else [])
    check_whole(output, "a storm")
    workflow = workflow_for(options.chosen_model(model))
    check_settings(workflow, settings)
    template = open_storm(like) if like else None
    storm = simulate(portable(workflow), like=template, random_seed=seed, **sizes, **settings)
    save(storm, output)
    click.echo(f"{storm}\nWrote {output}")
