"""rainfield fit"""

from pathlib import Path
from typing import Any

import click

from rainfield.cli import options
from rainfield.cli.fits import configured, echo_pieces, echo_summary, saying_how_to_resume

_LARGE = (
    "Note: This storm is large, and one set of parameters has to suit all of it. For merge and "
    "nowcast, --pieces is quicker and lets them vary."
)


@click.command("fit")
@click.argument("storm", type=options.FILE)
@options.fitting
@options.large
@options.output("The fit to write.")
def command(storm: Path, output: Path, resume: bool, scheduler: str | None, **given: Any) -> None:
    """Fit a model to a storm.

    While it runs, the chains or the pieces are saved in the folder OUTPUT.checkpoint.
    """
    from rainfield.inference.checkpoint import Checkpoints
    from rainfield.inference.fitting import fit_storm, wants_pieces
    from rainfield.inference.pieces import plan, starting
    from rainfield.io.files import check_whole, save, unread_storm
    from rainfield.io.writing.atomic import check_output
    from rainfield.jobs import work

    check_output(output, [storm])
    check_whole(output, "a fit")
    with unread_storm(storm, given["until"], given["last"]) as found, work.beside(output) as folder:
        of = configured(options.chosen_model(given["model"]), given)
        chains = Checkpoints(folder)

        def saved() -> bool:
            return chains.started or work.has_results(folder)

        if resume and not saved():
            click.echo(f"There is no checkpoint of {output}, so the fit starts afresh.", err=True)
        with saying_how_to_resume(saved):
            if wants_pieces(found, of, given["pieces"]):
                pieced = starting.pieced(found, of, fit_storm)
                run = of.run | {"resume": resume, "scheduler": scheduler}
                save(starting.fit_all(pieced, run, folder), output)
                echo_pieces(pieced)
            else:
                if given["pieces"] is None and of.can_be_pieced and plan.is_large(found):
                    click.echo(_LARGE, err=True)
                run = of.run | {"checkpoint": folder, "resume": resume, "scheduler": scheduler}
                try:
                    save(fit := fit_storm(found, of.workflow.name, of.chosen, **run), output)
                except BaseException:
                    if not chains.started:
                        chains.remove()
                    raise
                chains.remove()
                echo_summary(fit)
    click.echo(f"Wrote {output}")
