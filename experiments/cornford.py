"""Cornford (2004): learn the rain and the wind from the model's own scans, and forecast an hour."""

from typing import NamedTuple

import pandas as pd

import rainfield as rf
from experiments import forecast_errors, parser, run
from rainfield.evaluation.scores import rmse

SCANS, LEADS, WIND = 6, 6, (15.0, 10.0)


class Results(NamedTuple):
    fitted_error: float
    radar_error: float
    """Both are root mean squares in mm/h, against the true rain."""
    wind: pd.DataFrame
    forecast: pd.DataFrame


def experiment(draws: int | None = None) -> Results:
    settings = {"elliptical": False, "cells": 30}
    storm = rf.simulate("rain-cells", scans=SCANS + LEADS, velocity=WIND, random_seed=1, **settings)
    past, true = storm.select(until=storm.time[SCANS - 1]), storm.dataset["true_rain_rate"].values
    fit = rf.fit(rf.models.rain_cells(past, **settings), sampler="laplace", **run(draws, draws=100))

    fitted, radar = (
        rmse(rain.values - true[:SCANS]) for rain in (rf.merge(fit)["rain_rate_mean"], past.radar)
    )
    drawn = fit["posterior"]["velocity"].values[:, :, -1]
    wind = {"mean": drawn.mean((0, 1)), "sd": drawn.std((0, 1))}
    wind["true"] = storm.dataset["true_velocity"].values[SCANS - 1]
    members = rf.nowcast(fit, LEADS, 200)["rain_rate"].values
    forecast = forecast_errors(members, true[SCANS:], past.radar.values[-1])
    return Results(fitted, radar, pd.DataFrame(wind, ["east", "north"]), forecast)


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
    show(experiment(parser(__doc__).parse_args().draws))
