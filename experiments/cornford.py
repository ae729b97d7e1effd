"""Cornford (2004): learn the rain and the wind from the model's own scans, and forecast an hour."""

import numpy as np

import rainfield as rf
from experiments import parser, run

LEADS, WIND = 6, (15.0, 10.0)


def main() -> None:
    sizes = run(parser(__doc__).parse_args().draws, draws=100)
    print("The data are SIMULATED from the model, as in the paper's Figure 4. Its radar sequence")
    print("is not public, and it publishes pictures and no figures.\n")
    settings = {"elliptical": False, "cells": 30}
    storm = rf.simulate("rain-cells", scans=6 + LEADS, velocity=WIND, random_seed=1, **settings)
    past = storm.select(until=storm.time[5])
    fit = rf.fit(rf.models.rain_cells(past, **settings), sampler="laplace", **sizes)

    true = storm.dataset["true_rain_rate"].values
    errors = [np.std(a - true[:6]) for a in (rf.merge(fit)["rain_rate_mean"], past.radar)]
    print("Published: the fitted rain is a smooth likeness of the true rain.")
    print("Ours: its error is {:.3f} mm/h, where the radar's is {:.3f}.\n".format(*errors))
    wind = fit.posterior["velocity"].isel(time=-1)
    mean, sd = (f(("chain", "draw")).values.round(1) for f in (wind.mean, wind.std))
    print("Published: the advection is learnt.")
    print(f"Ours: {mean} km/h east and north, with sds {sd}; it was", end=" ")
    print(storm.dataset["true_velocity"].values[5].round(1), end=".\n\n")
    members = rf.nowcast(fit, LEADS, 200)["rain_rate"].values[:, -1]
    low, median, high = np.quantile(members, [0.05, 0.5, 0.95], axis=0)
    inside = np.mean((low <= true[-1]) & (true[-1] <= high))
    errors = [np.abs(a - true[-1]).mean() for a in (median, past.radar.values[-1])]
    print("Published: a forecast of one hour is plausible, and its members keep their structure.")
    print("Ours: its absolute error is {:.3f} mm/h, and persistence's {:.3f}.".format(*errors))
    print(f"The 90 % interval holds {inside:.0%} of the cells, dry ones included.")


if __name__ == "__main__":
    main()
