"""rainfield compare"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import evaluating, options
from rainfield.cli.fits import pass_models_again
from rainfield.errors import RainfieldError

_PICTURES = (".png", ".svg", ".pdf")


@click.command("compare")
@click.argument("fits", nargs=-1, required=True, type=options.FILE)
@options.models_again
@evaluating.printing
@click.option(
    "-o",
    "--output",
    "outputs",
    type=options.FILE,
    multiple=True,
    help="Write the plot (.png, .svg, .pdf) or the conditional criteria (.csv). May be repeated.",
)
@click.option("--ranking", type=options.FILE, help="Write the held-out scores to this .csv file.")
@click.option(
    "--origins",
    type=int,
    default=6,
    show_default=True,
    help="From how many scans to forecast the radar; 0 for none.",
)
@options.steps
@click.option(
    "--window",
    type=int,
    default=12,
    show_default=True,
    help="How many of the latest scans each forecast learns from.",
)
@click.option(
    "--refit/--no-refit",
    default=True,
    help="Whether to fit again without later scans, and where importance sampling fails.  "
    "[default: refit]",
)
@click.option("--cores", type=int, help="Processes for the refits.  [default: all]")
@click.option("--seed", type=int, default=0, show_default=True, help="Of the predictions.")
def command(
    fits: tuple[Path, ...],
    models: tuple[str, ...],
    as_json: bool,
    verbose: bool,
    outputs: tuple[Path, ...],
    ranking: Path | None,
    seed: int,
    **effort: Any,
) -> None:
    """Rank fits by how they predict gauges left out and later scans, beside simple baselines.

    Fits of several storms give one ranking of their models. --verbose adds LOO, WAIC, DIC and PMCC,
    which condition on each model's latent field. What cannot be compared is refused, with the
    reason.
    """
    import pandas as pd

    from rainfield.evaluation import compare
    from rainfield.io.writing.atomic import check_output, replacing
    from rainfield.io.writing.tables import write_csv

    for output in outputs:
        check_output(output, fits)
        if output.suffix.lower() not in (*_PICTURES, ".csv"):
            raise RainfieldError(
                f"Cannot tell what to write to {output}. End the name in .csv for the table, or "
                f"in {', '.join(_PICTURES)} for the plot."
            )
    if ranking:
        check_output(ranking, [*fits])
        if ranking.suffix.lower() != ".csv" or ranking in outputs:
            raise RainfieldError(f"--ranking needs a .csv file of its own, not {ranking}.")
    pass_models_again(fits, models)
    named = evaluating.by_name(fits)
    comparison = compare(named, random_seed=seed, progressbar=not as_json, **effort)
    evaluating.echo_result(comparison, as_json, verbose)
    can_mix = "weight" in comparison.ranking and comparison.weights.keys() == named.keys()
    if can_mix and len(fits) > 1 and not as_json:
        weights = ",".join(f"{comparison.weights[name]:.2f}" for name in named)
        click.echo(f"To mix the fits, give them to merge or nowcast with --weights {weights}")
    if ranking:
        tables = list(comparison.held_out().values()) or [comparison.ranking]
        write_csv(pd.concat(tables, ignore_index=True), ranking)
        click.echo(f"Wrote {ranking}", err=as_json)
    for output in outputs:
        if output.suffix.lower() in _PICTURES:
            from rainfield.report import plot_comparison

            with replacing(output) as scratch:
                plot_comparison(comparison).savefig(scratch, format=output.suffix[1:].lower())
        else:
            write_csv(comparison.table, output)
        click.echo(f"Wrote {output}", err=as_json)
