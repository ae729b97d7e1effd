"""rainfield demo"""

from pathlib import Path

import click

from rainfield.cli import options
from rainfield.cli.fits import echo_summary

MODEL, SAMPLER = "advection-diffusion", "exact"
SETTINGS = {"imputed_steps": 3}
DRAWS, TUNE, SEED = 1200, 200, 1
_FILES = ("storm.nc", "fit.nc", "rain.nc", "nowcast.nc", "overview.png", "report.html")


@click.command("demo")
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    default="rainfield-demo",
    show_default=True,
    metavar="DIR",
    help="The folder to write.",
)
@click.option("--draws", default=DRAWS, show_default=True, help="Draws of each chain after tuning.")
@click.option("--tune", default=TUNE, show_default=True, help="Tuning sweeps of each chain.")
@click.option("--seed", default=SEED, show_default=True, help="Another seed gives other draws.")
@options.quiet
def command(output: Path, draws: int, tune: int, seed: int, quiet: bool) -> None:
    """Fit, merge, nowcast and report on a real storm over Gothenburg."""
    from rainfield.inference.fitting import fit_storm
    from rainfield.io.atomic import check_output, make_folder, replacing
    from rainfield.io.examples import load_example
    from rainfield.io.files import save
    from rainfield.prediction import merge, nowcast
    from rainfield.report import plot_overview, write_report
    from rainfield.report.facts import credit

    storm = load_example("gothenburg")
    folder = make_folder(output)
    for name in _FILES:
        check_output(folder / name)
    run = {"draws": draws, "tune": tune, "random_seed": seed, "progressbar": not quiet}
    fit = fit_storm(storm, MODEL, SETTINGS, sampler=SAMPLER, **run)
    save(storm, folder / "storm.nc")
    save(fit, folder / "fit.nc")
    merged, forecast = merge(fit), nowcast(fit)
    save(merged, folder / "rain.nc")
    save(forecast, folder / "nowcast.nc")
    peak = storm.gauge.mean("station").idxmax().values
    with replacing(folder / "overview.png") as scratch:
        plot_overview(merged, forecast, storm, time=peak).savefig(scratch, dpi=150)
    write_report(fit, folder / "report.html")

    echo_summary(fit)
    click.echo(credit(storm))
    click.echo(f"Wrote {', '.join(_FILES)} in {folder}")
    click.echo(f"Open {folder / 'report.html'} in a browser.")
