"""What the fast sampler of `spectral` gives up, on windows small enough for long chains.

python -m benchmarks.spectral_accuracy [uniform | local]...
"""

import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

import rainfield as rf
from benchmarks.measure import row
from benchmarks.nowcast_scores import covered
from benchmarks.skill import case, event, fitted
from rainfield.evaluation.scores import crps

REFERENCES = {
    "uniform": (6, 24, {}, {"sampler": "exact", "draws": 3000, "tune": 600}),
    "local": (
        3,
        10,
        {"padding": 2, "radar_sd": 0.3},
        {"sampler": "nuts", "draws": 250, "tune": 200},
    ),
}
"""For each dynamics: the scans, the window's side, other settings and the reference's run."""


def against_reference(dynamics):
    scans, side, settings, run = REFERENCES[dynamics]
    window = event("gothenburg-0726").dataset.isel(
        time=slice(24 - scans, 30), y=slice(12, 12 + side), x=slice(6, 6 + side)
    )
    past, came = case(rf.Storm(window), scans - 1, scans)
    fits, seconds = {}, {}
    for sampler, how in ((run["sampler"], run), ("fast", {})):
        began = time.perf_counter()
        fits[sampler] = fitted(past, settings | {"dynamics": dynamics}, **how)
        seconds[sampler] = time.perf_counter() - began
    row("Parameter", f"`{run['sampler']}`: mean (sd)", "R-hat", "ESS", "`fast`: mean (sd)")
    exact, fast = (rf.diagnose(fit).table for fit in fits.values())
    for name in (name for name in exact.index if fits["fast"].posterior[name].ndim == 2):
        theirs, ours = (f"{t['mean'][name]:.3g} ({t['sd'][name]:.2g})" for t in (exact, fast))
        mixing = f"{exact['r_hat'][name]:.2f}", f"{exact['ess_bulk'][name]:.0f}"
        row(f"`{name}`", theirs, *mixing, ours)
    members = {k: rf.nowcast(fit, len(came), 400)["radar"].values for k, fit in fits.items()}
    roots = [np.cbrt(forecast) for forecast in members.values()]
    apart = np.sqrt(np.mean((roots[1].mean(0) - roots[0].mean(0)) ** 2) / roots[0].var(0).mean())
    spread = np.sqrt(roots[1].var(0).mean() / roots[0].var(0).mean())
    print(f"The nowcasts' means are {apart:.2f} sds apart; the spread is {spread:.2f} times.")
    for sampler, forecast in members.items():
        score, coverage = crps(came, forecast).mean(), covered(came, forecast).mean()
        print(f"{sampler}: {seconds[sampler]:.0f} s, CRPS {score:.3f}, {coverage:.0%} covered")


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in sys.argv[1:] or REFERENCES:
            print(f"\n{part}", flush=True)
            against_reference(part)
