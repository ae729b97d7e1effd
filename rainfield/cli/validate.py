"""rainfield validate"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import evaluating, options


@click.command("validate")
@click.argument("storm", type=options.FILE)
@click.option(
    "--leave-out",
    type=evaluating.LEAVE_OUT,
    default="gauges",
    show_default=True,
    help="Whole gauges, the scans after rolling origins, or a random share of all readings.",
)
@evaluating.refitting
@click.option(
    "--thresholds",
    metavar="RATES",
    callback=options.numbers,
    help="In mm/h, for the Brier score, reliability, the ROC curve and the fractions skill "
    "score.  [default: 0.1,1,5,10]",
)
@click.option("-o", "--output", type=options.FILE, help="Also write the scores to this CSV file.")
def command(storm: Path, output: Path | None, as_json: bool, **given: Any) -> None:
    """Score a model on data that it has not seen.

    The model is fitted once for each fold, and its scores stand beside those of the raw radar and
    of persistence. With gauges left out, so do those of the field that `merge` writes, for scans,
    hours, totals and volume. --json adds the reliability and ROC curves.
    """
    from rainfield.evaluation import validate
    from rainfield.inference.convergence import NOT_CONVERGED
    from rainfield.io.files import open_storm
    from rainfield.io.writing.atomic import check_output
    from rainfield.io.writing.outputs import CSV, format_for
    from rainfield.io.writing.tables import write_csv

    if output:
        check_output(output, [storm])
        format_for(output, "scores", CSV)
    chosen = open_storm(storm, until=given["until"], last=given["last"])
    result = validate(chosen, **evaluating.arguments(given))
    evaluating.echo_result(result, as_json)
    if as_json and result.convergence == NOT_CONVERGED:
        click.echo(f"Warning: {result.notes[0]}", err=True)
    if output:
        write_csv(result.scores.reset_index(), output)
        click.echo(f"Wrote {output}", err=as_json)
