"""Johnson et al. (2021): the posterior of the case study, and its one-hour forecast."""

import numpy as np
import pandas as pd

import rainfield as rf
from experiments import parser, run

PUBLISHED = {
    "radar_bias": (-1.09, 0.03),
    "persistence": (0.99, 3.87e-4),
    "diffusion": (0.24, 6.5e-4),
}
LEADS = 6


def main() -> None:
    options = parser(__doc__)
    options.add_argument("storm", nargs="?", help="the paper's 78 scans of Newcastle, as a storm")
    options.add_argument("--sampler", default="exact", help="enks is the paper's")
    options.add_argument("--fit", help="a fit of all but the last six scans, to save the time")
    given = options.parse_args()
    if given.storm:
        storm = rf.open_storm(given.storm)
    else:
        print("No storm was given, so the data are SIMULATED, with the published means as truth.")
        truth = {name: mean for name, (mean, _) in PUBLISHED.items()}
        sizes = {"scans": 24, "rows": 32, "columns": 32, "gauges": 15}
        storm = rf.simulate(imputed_steps=7, mean=1.0, random_seed=1, **sizes, **truth)
    past = storm.select(until=storm.time[-LEADS - 1])
    if given.fit:
        fit = rf.open_fit(given.fit)
    else:
        model = rf.models.advection_diffusion(past, imputed_steps=7)
        fit = rf.fit(model, sampler=given.sampler, **run(given.draws))

    table = rf.diagnose(fit).table.loc[list(PUBLISHED), ["mean", "sd"]]
    published = pd.DataFrame(PUBLISHED, ["published mean", "published sd"]).T
    print(table.join(published).to_string(float_format="{:.5g}".format))
    east, north = fit.posterior["velocity"].mean(("chain", "draw", "step")).values
    print(f"Mean velocity: {east:.2f} east, {north:.2f} north. Published: towards the north-east.")
    mean = rf.nowcast(fit, LEADS)["radar"].median("member")
    errors = [np.abs(f - storm.radar.values[-LEADS:]).mean() for f in (mean, past.radar[-1].values)]
    print("Absolute error of the forecast: {:.2f} mm/h; of persistence: {:.2f}.".format(*errors))
    print("The paper shows its forecast as pictures only.", fit.attrs["verdict"], sep="\n")


if __name__ == "__main__":
    main()
