"""Sahu et al. (2005): six models ranked by PMCC (Table 2), and the best one's fit (Table 3)."""

import numpy as np
import pandas as pd

import rainfield as rf
from experiments import parser, run
from rainfield.evaluation import pmcc
from rainfield.models import kriged_kalman, rounded_gauge

TABLE_3 = {
    "intercept": (-1.080, 0.088),
    "radar_slope": (0.044, 0.020),
    "noise_variance": (0.485, 0.059),
    "process_variance": (0.537, 0.093),
}
DECAYS = {"spatial_decay": 0.05, "temporal_decay": 6.0}
KALMAN = {"spatial_decay": 0.05, "functions": 5}
TABLE_2 = {
    "random effect": (rounded_gauge, DECAYS, 1171.6),
    "random effect, not censored": (rounded_gauge, DECAYS | {"censored": False}, 1339.3),
    "fixed effect": (rounded_gauge, {"random_effect": False}, 2321.3),
    "Kriged-Kalman, p = 5": (kriged_kalman, KALMAN, 2022.2),
    "Kriged-Kalman, p = 5, not censored": (kriged_kalman, KALMAN | {"censored": False}, 2173.6),
    "Kriged-Kalman, p = 15": (kriged_kalman, KALMAN | {"functions": 15}, 1911.2),
}


def main() -> None:
    sizes = run(parser(__doc__).parse_args().draws, draws=500, tune=250, cores=1)
    print("The paper's data are not public. These are SIMULATED from its Table 3, at its size.")
    x, y = np.random.default_rng(1).uniform(0, 100e3, (2, 38))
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
    storm = rf.simulate("rounded-gauge", like=template, random_seed=1, **truth)

    rows, fits = {}, {}
    for name, (model, settings, published) in TABLE_2.items():
        fits[name] = rf.fit(model(storm, **settings), **sizes)
        rows[name] = (pmcc(fits[name]).value, published, bool(fits[name].attrs["converged"]))
    table = pd.DataFrame(rows.values(), list(rows), ["ours", "published", "converged"])
    table[["ours", "published"]] /= table[["ours", "published"]].iloc[0]
    print("\nPMCC as a multiple of the first model's; ours is of log(1 + mm/h), not of log depths.")
    print(table.round(2).to_string(), end="\n\n")
    found = rf.diagnose(fits["random effect"]).table.loc[list(TABLE_3), ["mean", "sd"]]
    print(found.join(pd.DataFrame(TABLE_3, ["published mean", "published sd"]).T).round(3))


if __name__ == "__main__":
    main()
