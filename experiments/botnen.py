"""Botnen (2009): filter and forecast the synthetic storm of Table 1, and tabulate as Table 3."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import rainfield as rf
from experiments import figures, forecast_errors, parser, run
from experiments.figures import Figures, Row
from rainfield.evaluation.scores import rmse
from tests.showers import botnen

TABLE_3 = {0: (0, 0.005, 0.1015), 60: (0, 0.0332, 0.178), 120: (0.1169, 0.1963, 0.3879)}
SCANS, CELLS, RADAR_ERROR = 5, 16, 0.1


class Results(NamedTuple):
    filtered: pd.DataFrame
    """By scan. `error` and the posterior `sd` are root mean squares in mm/h, where it is wet."""
    forecast: pd.DataFrame
    table_3: pd.DataFrame
    figures: Figures


def experiment(draws: int | None = None) -> Results:
    storm, settings, rain, centres, _ = botnen()
    past, true = storm.select(until=storm.time[SCANS - 1]), rain[:SCANS]
    model = rf.models.rain_cells(past, **settings)
    fit = rf.fit(model, sampler="mcmc", **run(draws, draws=200, tune=100))

    def over_wet(values: np.ndarray) -> np.ndarray:
        return np.array([rmse(scan) for scan in np.where(true > 0.7, values, np.nan)])

    merged, cells = rf.merge(fit), fit["posterior"]["active_cells"].values
    filtered = {
        "cells": cells.mean((0, 1)),
        "sd of cells": cells.std((0, 1)),
        "error": over_wet(merged["rain_rate_mean"].values - true),
        "sd": over_wet(merged["rain_rate_sd"].values),
    }
    members = rf.nowcast(fit, len(rain) - SCANS, 200)["rain_rate"].values
    shown = np.where(rain < settings["critical_rate"], 0, rain)  # as the model gives its rain
    forecast = forecast_errors(members, shown[SCANS:], shown[SCANS - 1])

    x, y = 1000 * np.clip(centres[SCANS + 1].mean(0), 0, 49)
    found = rf.forecast_at(fit, x, y, list(TABLE_3), quantiles=[0.01, 0.99]).isel(place=0)
    low, high = found["rain_rate_quantile"].values
    ours = pd.DataFrame({"1 %": low, "mean": found["rain_rate_mean"], "99 %": high}, list(TABLE_3))
    published = pd.DataFrame(TABLE_3.values(), list(TABLE_3), ours.columns)
    table_3 = pd.concat({"ours": ours, "published": published}, axis=1)

    top = float(rain.max())
    seen = {"Radar": Row(past.radar, top=top), "Filtered": Row(merged["rain_rate_mean"], top=top)}
    later = {"True": Row(rain[SCANS:], top=top), "Forecast": Row(members.mean(0), top=top)}
    leads = [f"+{lead} h (mm/h)" for lead in forecast.index]
    pictures = {
        "botnen-9-filter": figures.map_rows(past, [f"Scan {n} (mm/h)" for n in range(SCANS)], seen),
        "botnen-9-advection": rf.report.plot_cells(fit),
        "botnen-11-forecast": figures.map_rows(past, leads, later),
    }
    return Results(pd.DataFrame(filtered).rename_axis("scan"), forecast, table_3, pictures)


def show(results: Results) -> None:
    print("The data are SIMULATED with the thesis's Table 1, as its own are.")
    print(f"\nThe filter, on {CELLS} cells and a radar error of {RADAR_ERROR} mm/h:")
    print(results.filtered.round(3).to_string())
    print("\nThe thesis shows good first steps and a growing error. Ours, of log(1 + mm/h):")
    print(results.forecast.round(3).to_string())
    print("\nRain at one place, by minutes ahead. The thesis's is of a real storm that is not")
    print("public, with its wind held still, so only the widening of the interval is comparable.")
    print(results.table_3.round(3).to_string())


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    show(found := experiment(given.draws))
    figures.save(found.figures, given.figures)
