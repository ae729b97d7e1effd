"""Fuentes et al. (2008): five models ranked by DIC (Table 1), and a 10 % hold-out."""

from typing import NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import rainfield as rf
from experiments import figures, parser, run
from experiments.figures import CHANCE, SPREAD, Figures, Row
from rainfield.evaluation import dic
from rainfield.evaluation.holdout.folds import random_folds

PAPER = {"shift": "spatial", "bias": "spatial", "interpolate": False, "smooth": False}
"""Its model 4, whose shift is rounded to whole cells."""
TABLE_1 = {
    "1: shift and bias constant": ({"shift": "constant", "bias": "constant"}, 18700),
    "2: shift spatial": ({"bias": "constant"}, 18223),
    "3: bias spatial": ({"shift": "constant"}, 19247),
    "4: both spatial, 9 functions": ({}, 17722),
    "5: both spatial, 25 functions": ({"basis_functions": 25}, 18813),
}
COVERAGE = {"radar": 0.96, "gauge": 0.94}
SCALARS = ("persistence", "radar_bias", "radar_exponent", "radar_noise", "gauge_noise")


class Results(NamedTuple):
    table_1: pd.DataFrame
    """`error` is DIC's Monte Carlo error: twice that of the mean deviance."""
    parameters: pd.DataFrame
    coverage: pd.DataFrame
    figures: Figures


def experiment(draws: int | None = None) -> Results:
    sizes = run(draws, draws=300, tune=150, cores=1)
    north, east = np.indices((3, 3)).reshape(2, 9) - 1
    truth = {"motion_weights": [12 - 11 * north, 11 * east], "bias_weights": 0.8 * east}
    storm = rf.simulate(
        "car-shift", scans=2, rows=40, columns=40, gauges=102, random_seed=1, **PAPER, **truth
    )

    rows = {}
    parameters = {}
    for name, (settings, published) in TABLE_1.items():
        fit = rf.fit(rf.models.car_shift(storm, **PAPER | settings), **sizes)
        deviance = -2 * (fit["radar_record"]["total"] + fit["gauge_record"]["total"]).values
        rows[name] = {
            "DIC": dic(fit).dic,
            "error": 2 * float(az.mcse(deviance)),
            "published": published,
            "converged": bool(fit.attrs["converged"]),
        }
        if settings:
            continue
        pictures = _figures(fit, storm)
        for scalar in SCALARS:
            drawn, true = fit["posterior"][scalar].values, storm.dataset[f"true_{scalar}"].item()
            parameters[scalar] = {"mean": drawn.mean(), "sd": drawn.std(), "true": true}

    held_out = {"leave_out": "random", "repeats": 2, "settings": PAPER}
    scores = rf.validate(storm, "car-shift", **held_out, **sizes).scores.xs("model", level=1)
    coverage = scores.loc[list(COVERAGE), ["coverage_95", "readings"]].assign(published=COVERAGE)
    pictures["fuentes-8-validation"] = _validation_figure(storm, sizes)
    tables = (pd.DataFrame.from_dict(table, "index") for table in (rows, parameters))
    return Results(*tables, coverage, pictures)


def _figures(fit: xr.DataTree, storm: rf.Storm) -> Figures:
    """Of model 4."""
    summary = fit["summary"]
    bias = np.exp(summary["bias_surface_mean"].values[None])
    dry = [summary[f"{name}_zero_chance_mean"].values[0] for name in ("gauge", "radar")]
    rain = {"Mean (mm/h)": Row(summary["rain_rate_mean"])}
    rain["Sd (mm/h)"] = Row(summary["rain_rate_sd"], SPREAD)
    return {
        "fuentes-3-gauges": rf.report.plot_radar_against_gauges(storm),
        "fuentes-4-bias": figures.map_rows(storm, ["Radar bias"], {"exp(c₁)": Row(bias, SPREAD)}),
        "fuentes-5-shift": rf.report.plot_motion(fit),
        "fuentes-6-no-rain": figures.map_rows(
            storm, ["Gauges", "Radar"], {"P(reads zero)": Row(dry, CHANCE, 1)}
        ),
        "fuentes-7-rain": figures.map_rows(storm, figures.clock(storm.time), rain),
    }


def _validation_figure(storm: rf.Storm, sizes: dict) -> Figure:
    """The medians and 95 % intervals of one random tenth of the readings, which a fit lacks."""
    (fold,) = random_folds(storm, 1, repeats=1)
    others = fold.training(storm, rf.models.WORKFLOWS["car-shift"])
    fit = rf.fit(rf.models.car_shift(others, **PAPER), **sizes)
    figure, panels = figures.panels(len(COVERAGE))
    panel_of = dict(zip(COVERAGE, panels, strict=True))
    for case in fold.cases(storm, fit, np.random.default_rng(1)):
        held = np.isfinite(case.observed)
        read = np.log1p(case.observed[held])
        low, median, high = np.log1p(np.quantile(case.model[:, held], [0.025, 0.5, 0.975], axis=0))
        panel_of[case.instrument].vlines(read, low, high, lw=0.5, alpha=0.4)
        panel_of[case.instrument].plot(read, median, "k.", ms=3)
    for instrument, axes in panel_of.items():
        axes.axline((0, 0), slope=1, c="grey", ls="--")
        axes.set(
            title=f"Held-out {instrument} readings", xlabel="log(1 + mm/h)", ylabel="Predicted"
        )
    return figure


def show(results: Results) -> None:
    print("The paper's data are not public. These are SIMULATED from its model 4, on 40 x 40")
    print("cells where it has 100 x 100, so compare the order and not the size of the differences.")
    table = results.table_1.copy()
    table[["DIC", "published"]] -= table[["DIC", "published"]].min()
    print("\nDIC above the least:", table.round().to_string(), sep="\n")
    print("\nModel 4:", results.parameters.round(3).to_string(), sep="\n")
    print("\nHeld-out readings in 95 % intervals:", results.coverage.round(3).to_string(), sep="\n")


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    show(found := experiment(given.draws))
    figures.save(found.figures, given.figures)
