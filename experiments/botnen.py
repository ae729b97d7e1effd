"""Botnen (2009): filter and forecast the synthetic storm of Table 1, and tabulate as Table 3."""

import numpy as np
import pandas as pd

import rainfield as rf
from experiments import parser, run
from tests.showers import botnen

TABLE_3 = {0: (0, 0.005, 0.1015), 60: (0, 0.0332, 0.178), 120: (0.1169, 0.1963, 0.3879)}


def main() -> None:
    sizes = run(parser(__doc__).parse_args().draws, draws=200, tune=100)
    print("The data are SIMULATED with the thesis's Table 1, as its own are.\n")
    storm, settings, rain, centres, _ = botnen()
    past = storm.select(until=storm.time[4])
    fit = rf.fit(rf.models.rain_cells(past, **settings), sampler="mcmc", **sizes)

    active = float(fit.posterior["active_cells"].isel(time=0).mean())
    error = np.sqrt(
        np.mean((rf.merge(fit)["rain_rate_mean"].values - rain[:5])[rain[:5] > 0.7] ** 2)
    )
    print(f"Active cells in the first scan: {active:.1f}. The thesis simulates 16, as we do.")
    print(f"Error of the filtered rain: {error:.3f} mm/h. The radar's is 0.1.")
    forecast = rf.nowcast(fit, 3, 200)["rain_rate"].mean("member").values
    print("Error of the forecast by lead:", np.std(forecast - rain[5:], (1, 2)).round(2))
    print("Error of persistence:         ", np.std(rain[4] - rain[5:], (1, 2)).round(2))
    print("The thesis shows, in pictures, good first steps and a growing error.\n")

    x, y = 1000 * np.clip(centres[6].mean(0), 0, 49)
    found = rf.forecast_at(fit, x, y, list(TABLE_3), quantiles=[0.01, 0.99]).isel(place=0)
    low, high = found["rain_rate_quantile"].values
    ours = pd.DataFrame({"1 %": low, "mean": found["rain_rate_mean"], "99 %": high}, list(TABLE_3))
    published = pd.DataFrame(TABLE_3.values(), list(TABLE_3), ours.columns)
    print(
        "Rain at one place, by minutes ahead. The thesis's is of a real storm that is not public,"
    )
    print("and with its wind held still, so only the widening of the interval is comparable.")
    print(pd.concat({"ours": ours, "published": published}, axis=1).round(3))


if __name__ == "__main__":
    main()
