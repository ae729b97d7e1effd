"""Fuentes et al. (2008): five models ranked by DIC (Table 1), and a 10 % hold-out."""

import numpy as np
import pandas as pd

import rainfield as rf
from experiments import parser, run
from rainfield.evaluation import dic

TABLE_1 = {
    "1: shift and bias constant": ({"shift": "constant", "bias": "constant"}, 18700),
    "2: shift spatial": ({"bias": "constant"}, 18223),
    "3: bias spatial": ({"shift": "constant"}, 19247),
    "4: both spatial, 9 functions": ({}, 17722),
    "5: both spatial, 25 functions": ({"basis_functions": 25}, 18813),
}
COVERAGE = {"radar": 0.96, "gauge": 0.94}


def main() -> None:
    sizes = run(parser(__doc__).parse_args().draws, draws=300, tune=150, cores=1)
    print("The paper's data are not public. These are SIMULATED from its model 4, on 40 x 40")
    print("cells where it has 100 x 100, so compare the order and not the size of the differences.")
    north, east = np.indices((3, 3)).reshape(2, 9) - 1
    truth = {"motion_weights": [12 - 11 * north, 11 * east], "bias_weights": 0.8 * east}
    storm = rf.simulate(
        "car-shift", scans=2, rows=40, columns=40, gauges=102, random_seed=1, **truth
    )

    rows = {}
    for name, (settings, published) in TABLE_1.items():
        fit = rf.fit(rf.models.car_shift(storm, **settings), **sizes)
        rows[name] = (dic(fit).dic, published, bool(fit.attrs["converged"]))
    table = pd.DataFrame(rows.values(), list(rows), ["ours", "published", "converged"])
    table[["ours", "published"]] -= table[["ours", "published"]].min()
    print("\nDIC above the least:", table.round().to_string(), sep="\n", end="\n\n")

    scores = rf.validate(storm, "car-shift", leave_out="random", repeats=2, **sizes).scores
    for instrument, published in COVERAGE.items():
        ours, count = scores.loc[(instrument, "model"), ["coverage_95", "readings"]]
        print(f"{instrument} in 95% bands: {ours:.0%} of {count:.0f}; published {published:.0%}")


if __name__ == "__main__":
    main()
