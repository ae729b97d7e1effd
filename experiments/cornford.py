"""Cornford (2004): learn the rain and the wind from the model's own scans, and forecast an hour."""

from typing import NamedTuple

import pandas as pd

import rainfield as rf
from experiments import figures, forecast_errors, parser, run
from experiments.figures import Figures, Row
from rainfield.evaluation.scores import rmse

SCANS, LEADS, WIND = 6, 6, (15.0, 10.0)


class Results(NamedTuple):
    fitted_error: float
    radar_error: float
    """Both are root mean squares in mm/h, against the true rain."""
    wind: pd.DataFrame
    forecast: pd.DataFrame
    figures: Figures


def experiment(draws: int | None = None) -> Results:
    settings = {"elliptical": False, "cells": 30}
    storm = rf.simulate("rain-cells", scans=SCANS + LEADS, velocity=WIND, random_seed=1, **settings)
    past, true = storm.select(until=storm.time[SCANS - 1]), storm.dataset["true_rain_rate"].values
    fit = rf.fit(rf.models.rain_cells(past, **settings), sampler="laplace", **run(draws, draws=100))

    merged = rf.merge(fit)["rain_rate_mean"]
    fitted, radar = (rmse(rain.values - true[:SCANS]) for rain in (merged, past.radar))
    drawn = fit["posterior"]["velocity"].values[:, :, -1]
    wind = {"mean": drawn.mean((0, 1)), "sd": drawn.std((0, 1))}
    wind["true"] = storm.dataset["true_velocity"].values[SCANS - 1]
    members = rf.nowcast(fit, LEADS, 200)["rain_rate"].values
    forecast = forecast_errors(members, true[SCANS:], past.radar.values[-1])

    top = float(true.max())
    learnt = {"Radar (mm/h)": Row(past.radar, top=top), "Fitted (mm/h)": Row(merged, top=top)}
    an_hour_on = [storm.radar.values[-1], members[:, -1].mean(0), *members[:4, -1]]
    titles = ["Radar", "Forecast mean", *(f"Member {number}" for number in range(1, 5))]
    pictures = {
        "cornford-4-assimilation": figures.map_rows(past, figures.clock(past.time), learnt),
        "cornford-4-advection": rf.report.plot_cells(fit),
        "cornford-6-forecast": figures.map_rows(
            past, titles, {"After an hour (mm/h)": Row(an_hour_on, top=top)}
        ),
    }
    return Results(fitted, radar, pd.DataFrame(wind, ["east", "north"]), forecast, pictures)


def show(results: Results) -> None:
    print("The data are SIMULATED from the model, as in the paper's Figure 4, but with our noise")
    print("values. Its radar sequence is not public, and it publishes pictures and no figures.")
    print("\nPublished: the fitted rain is a smooth likeness of the true rain.")
    print("Ours: its error is {:.3f} mm/h, where the radar's is {:.3f}.".format(*results[:2]))
    print("\nPublished: the advection is learnt. Ours, in km/h:")
    print(results.wind.round(1).to_string())
    print("\nPublished: a forecast of one hour is plausible. Our errors of log(1 + mm/h):")
    print(results.forecast.round(3).to_string())


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    show(found := experiment(given.draws))
    figures.save(found.figures, given.figures)
