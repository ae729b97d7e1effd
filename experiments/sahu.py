"""Sahu et al. (2005): seven models ranked by PMCC (Table 2), and the best one's fit (Table 3)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import rainfield as rf
from experiments import beside, figures, parser, run
from experiments.figures import SPREAD, Figures, Row
from rainfield.evaluation import pmcc
from rainfield.models import kriged_kalman, rounded_gauge

TABLE_3 = {
    "intercept": (-1.080, 0.088),
    "radar_slope": (0.044, 0.020),
    "noise_variance": (0.485, 0.059),
    "process_variance": (0.537, 0.093),
}
SHOWN = [4, 9, 19]
"""The scans that the paper draws."""
DECAYS = {"spatial_decay": 0.05, "temporal_decay": 6.0}
FIVE, FIFTEEN = ({"spatial_decay": 0.05, "functions": p} for p in (5, 15))
EXACT = {"censored": False}
TABLE_2 = {
    "random effect": (rounded_gauge, DECAYS, 751.5, 420.1),
    "random effect, not censored": (rounded_gauge, DECAYS | EXACT, 903.5, 435.8),
    "fixed effect": (rounded_gauge, {"random_effect": False}, 1095.7, 1225.6),
    "Kriged-Kalman, p = 5": (kriged_kalman, FIVE, 986.0, 1036.2),
    "Kriged-Kalman, p = 5, not censored": (kriged_kalman, FIVE | EXACT, 1141.5, 1032.1),
    "Kriged-Kalman, p = 15": (kriged_kalman, FIFTEEN, 951.1, 960.1),
    "Kriged-Kalman, p = 15, not censored": (kriged_kalman, FIFTEEN | EXACT, 1096.1, 954.9),
}
"""Each model with its published penalty and misfit."""


class Results(NamedTuple):
    table_2: pd.DataFrame
    table_3: pd.DataFrame
    figures: Figures


def simulated(seed: int = 1) -> rf.Storm:
    """27 scans of 38 gauges, from the random-effect model at the means of Table 3."""
    x, y = np.random.default_rng(seed).uniform(0, 100e3, (2, 38))
    template = rf.Storm.from_arrays(
        np.zeros((27, 21, 21)),
        time=pd.date_range("1992-04-11T05:10", periods=27, freq="10min"),
        y=np.linspace(0, 100e3, 21),
        x=np.linspace(0, 100e3, 21),
        gauge=np.zeros((27, 38)),
        station_x=x,
        station_y=y,
    )
    truth = {name: mean for name, (mean, _) in TABLE_3.items()} | DECAYS
    return rf.simulate("rounded-gauge", like=template, random_seed=seed, **truth)


def experiment(draws: int | None = None) -> Results:
    storm, sizes = simulated(), run(draws, draws=500, tune=250, cores=1)
    rows, fits = {}, {}
    for name, (model, settings, penalty, misfit) in TABLE_2.items():
        fits[name] = fit = rf.fit(model(storm, **settings), **sizes)
        ours = pmcc(fit, scale="log_depth")
        rows[name] = {
            "penalty": ours.penalty,
            "misfit": ours.misfit,
            "PMCC": ours.value,
            # From one simulated storm to the next. `se` is in effect that of the misfit, and the
            # penalty moves with it, through the fitted variances.
            "se": ours.se * ours.value / ours.misfit,
            "published penalty": penalty,
            "published misfit": misfit,
            "published PMCC": penalty + misfit,
            "converged": bool(fit.attrs["converged"]),
        }
    adopted = fits["random effect"]
    pictures = {
        "sahu-5-variogram": _variogram_figure(storm),
        "sahu-7-validation": _validation_figure(storm, sizes),
        "sahu-8-traces": rf.report.plot_traces(adopted),
        "sahu-9-to-11-maps": _maps_figure(adopted, storm),
    }
    return Results(pd.DataFrame.from_dict(rows, "index"), beside(adopted, TABLE_3), pictures)


def _variogram_figure(storm: rf.Storm) -> Figure:
    cloud = rf.variogram(storm)
    figure, (axes,) = figures.panels(1)
    axes.plot(cloud["distance"], cloud["semivariance"], ".", ms=2)
    axes.plot(cloud["smooth_distance"], cloud["smooth"], c="black")
    axes.set(xlabel="Distance (km)", ylabel="Semivariance of the residuals", ylim=(0, None))
    return figure


def _validation_figure(storm: rf.Storm, sizes: dict) -> Figure:
    """The 90 % intervals and the readings at six sites that a further fit has not seen."""
    others = rf.Storm(storm.dataset[["radar", "gauge"]].isel(station=slice(6, None)))
    fit = rf.fit(rounded_gauge(others, **DECAYS), **sizes)
    left_out = storm.gauge.isel(station=slice(6), time=SHOWN)
    places = left_out["station_x"], left_out["station_y"], left_out["time"].values
    predicted = rf.predict_sites(fit, *places, quantiles=[0.05, 0.95])["rain_rate_quantile"]
    figure, panels = figures.panels(len(SHOWN), sharey=True)
    for number, (axes, title) in enumerate(zip(panels, figures.clock(places[2]), strict=True)):
        axes.vlines(range(1, 7), *predicted.isel(time=number).values, lw=5, alpha=0.4)
        axes.plot(range(1, 7), left_out[number], "o", c="black")
        axes.set(title=title, xlabel="Validation site")
    panels[0].set_ylabel("Rain rate (mm/h)")
    return figure


def _maps_figure(fit: xr.DataTree, storm: rf.Storm) -> Figure:
    merged = rf.merge(fit).isel(time=SHOWN)
    rows = {"Mean (mm/h)": Row(merged["rain_rate_mean"])}
    rows["Sd (mm/h)"] = Row(merged["rain_rate_sd"], SPREAD)
    return figures.map_rows(storm, figures.clock(merged["time"].values), rows)


def show(results: Results) -> None:
    print("The paper's data are not public. These are SIMULATED from its Table 3, at its size.")
    print("\nPMCC of the log depths:", results.table_2.round().to_string(), sep="\n")
    print("\nThe random-effect model:", results.table_3.round(3).to_string(), sep="\n")


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    show(found := experiment(given.draws))
    figures.save(found.figures, given.figures)
