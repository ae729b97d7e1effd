"""What the fast sampler of `spectral` gives up.

python -m benchmarks.spectral_accuracy [uniform | local]...
"""

import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

import rainfield as rf
from benchmarks.measure import row
from benchmarks.skill import LEADS, MEMBERS, case, event, fitted
from rainfield.evaluation.scores import Ranks, crps
from rainfield.models.spectral.nowcasting import Nowcaster
from rainfield.models.spectral.sampling import padded_grid_in

TRUTH = {"cell_sd": 0.4, "cell_smoothness": 2.0, "cell_diffusion": 0.3, "envelope_sd": 0.15}
TRUTH |= {"decay_power": 1.5, "radar_sd": 0.1, "gust": 0.1}
STORMS = 16


def scored(came, members):
    """The mean CRPS, and the coverage of the 90 % intervals."""
    covered = Ranks.of(came, members).covered()[np.isfinite(came)]
    return crps(came, members).mean(), covered.mean()


def uniform():
    """Against long exact chains, on a window small enough for those."""
    window = event("gothenburg-0726").dataset.isel(
        time=slice(18, 30), y=slice(12, 36), x=slice(6, 30)
    )
    past, came = case(rf.Storm(window), 5)
    fits, seconds = {}, {}
    for sampler, how in (("exact", {"draws": 3000, "tune": 600}), ("fast", {})):
        began = time.perf_counter()
        fits[sampler] = fitted(past, {"dynamics": "uniform"}, sampler=sampler, **how)
        seconds[sampler] = time.perf_counter() - began
    row("Parameter", "`exact`: mean (sd)", "R-hat", "ESS", "`fast`: mean (sd)")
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
        score, coverage = scored(came, forecast)
        print(f"{sampler}: {seconds[sampler]:.0f} s, CRPS {score:.3f}, {coverage:.0%} covered")


def from_the_truth(storm, past, rng):
    """Members from the true parameters and state, that of the unseen cells included."""
    model, scans = rf.models.spectral(past), past.shape[0]
    truth = storm.dataset.isel(time=slice(scans))
    values = {
        name: truth[f"true_{name}"].transpose(*model.named_vars_to_dims.get(name, ())).values
        for name in model.named_vars
        if f"true_{name}" in truth
    }
    nowcaster = Nowcaster(padded_grid_in(model), [values], LEADS)
    return np.array([nowcaster.member(values, rng) for _ in range(MEMBERS)])


def local():
    """Against the truth of simulated storms, since NUTS does not converge at any useful size."""
    intervals, scores = [], []
    for seed in range(STORMS):
        sizes = {"scans": 12 + LEADS, "rows": 64, "columns": 64, "gauges": 0}
        storm = rf.simulate("spectral", dynamics="local", random_seed=seed, **sizes, **TRUTH)
        past, came = case(storm, 11)
        fit = fitted(past)
        intervals.append([np.quantile(fit.posterior[name], [0.05, 0.5, 0.95]) for name in TRUTH])
        ours = rf.nowcast(fit, LEADS, MEMBERS)["radar"].values
        both = ours, from_the_truth(storm, past, np.random.default_rng(seed))
        scores.append([scored(came, members) for members in both])
    row("Parameter", "True", "Median estimate", f"Storms of {STORMS} with it in the 90 % interval")
    for (name, true), found in zip(TRUTH.items(), np.transpose(intervals, (1, 2, 0)), strict=True):
        low, middle, high = found
        row(f"`{name}`", true, f"{np.median(middle):.2g}", np.sum((low < true) & (true < high)))
    for name, (score, coverage) in zip(("fast", "truth"), np.mean(scores, 0), strict=True):
        print(f"{name}: CRPS {score:.3f}, {coverage:.0%} covered")


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in sys.argv[1:] or ("uniform", "local"):
            print(f"\n{part}", flush=True)
            {"uniform": uniform, "local": local}[part]()
