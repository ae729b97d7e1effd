"""rainfield validate"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import evaluating, options


@click.command("validate")
@click.argument("storm", type=options.FILE, nargs=-1, required=True, metavar="STORM...")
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
def command(
    storm: tuple[Path, ...], output: Path | None, as_json: bool, verbose: bool, **given: Any
) -> None:
    """Score a model on data that it has not seen, beside simple baselines.

    The model is fitted once for each fold. With gauges left out, the field that `merge` writes is
    scored too, for scans, hours, totals and volume. Several storms or models give one ranking.
    --json adds the reliability and ROC curves.
    """
    from rainfield.evaluation import Validation, validate
    from rainfield.evaluation.validating import UNCONVERGED
    from rainfield.inference.convergence import NOT_CONVERGED
    from rainfield.io.writing.atomic import check_output
    from rainfield.io.writing.outputs import CSV, format_for
    from rainfield.io.writing.tables import write_csv

    if output:
        check_output(output, storm)
        format_for(output, "scores", CSV)
    result = validate(**evaluating.arguments(storm, given))
    evaluating.echo_result(result, as_json, verbose)
    if isinstance(result, Validation):
        table = result.scores.reset_index()
        warnings = result.warnings
    else:
        table = result.by_storm
        warnings = [UNCONVERGED] * bool((result.ranking["convergence"] == NOT_CONVERGED).any())
    for warning in warnings * as_json:
        click.echo(f"Warning: {warning}", err=True)
    if output:
        write_csv(table, output)
        click.echo(f"Wrote {output}", err=as_json)
