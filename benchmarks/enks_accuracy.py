"""What the EnKS approximations cost, against the exact sampler on simulated storms.

python -m benchmarks.enks_accuracy [grids] [lag] [remedies] [wind]

Bias is the root mean square distance between the two posterior means, in exact posterior standard
deviations. Overlap is the share of exact draws inside the EnKS's central 90 % interval. A row
called exact is a second exact chain, and shows what Monte Carlo error alone gives. Times are of the
processor. The defaults of the iterated smoother were chosen on the storm of seed 100, not on these.
"""

import sys
import time
from functools import cache

import numpy as np
from arviz_stats.base import array_stats
from threadpoolctl import threadpool_limits

import rainfield as rf
from benchmarks import measure
from rainfield.samplers import EnKSGibbs, Exact, IteratedEnKS

STORMS, SCANS, WARM_UP, DRAWS = 3, 8, 100, 400
TRUTH = {"mean": 0.5, "radar_bias": -0.5, "persistence": 0.85, "diffusion": 0.12}
SCALARS = ["mean", "radar_bias", "persistence_interval__", "diffusion"]
NAMES = [*SCALARS, "field", "velocity"]
GRIDS = {16: 3, 32: 2, 64: 1}
"""The number of storms for each side of the grid."""
LAGS = [{"members": members, "lag": lag} for members in (100, 400) for lag in (3, SCANS)]
REMEDIES = [
    *({"members": members} for members in (25, 50, 100, 200, 400)),
    *({"lag": lag} for lag in (0, 1, 2, 6)),
    {"members": 25, "taper": 6},
    {"taper": 6},
    {"inflation": 1.05},
]


def chain(step, point, seed):
    """The draws, and the milliseconds that a sweep took, warm-up included."""
    step.step(point)  # compiles
    step.setup_chain(np.random.default_rng(seed), WARM_UP, DRAWS)
    began = time.process_time()
    points = [point := step.step(point)[0] for _ in range(WARM_UP + DRAWS)]
    cost = 1e3 * (time.process_time() - began) / len(points)
    return {name: np.array([p[name] for p in points[WARM_UP:]]) for name in point}, cost


def model_of(side, seed):
    size = {"scans": SCANS, "rows": side, "columns": side, "gauges": 4}
    storm = rf.simulate(imputed_steps=1, random_seed=seed, **size, **TRUTH)
    return rf.models.advection_diffusion(storm, imputed_steps=1)


@cache
def reference(side, seed):
    model = model_of(side, seed)
    return model, chain(Exact(model=model), model.initial_point(), seed)[0]


@cache
def scored(side, seed, method, **options):
    """For each of NAMES the mean squared bias and the overlap; and the cost."""
    model, exact = reference(side, seed)
    # Every chain starts in the posterior, so that slow mixing is not taken for bias.
    point = {name: draws[-1] for name, draws in exact.items()}
    draws, cost = chain(method(model=model, **options), point, seed + STORMS * (method is Exact))
    scores = []
    for name in NAMES:
        bias = (draws[name].mean(0) - exact[name].mean(0)) / exact[name].std(0)
        low, high = np.quantile(draws[name], [0.05, 0.95], axis=0)
        scores.append([np.mean(bias**2), np.mean((low < exact[name]) & (exact[name] < high))])
    return scores, cost


def heading():
    names = (name.split("_int")[0] for name in NAMES)
    measure.row("Grid", "Sampler", "Options", *names, "Worst scalar", "ms a sweep")


def report(side, method, **options):
    scores, costs = zip(
        *(scored(side, seed, method, **options) for seed in range(GRIDS[side])), strict=True
    )
    cells = (f"{np.sqrt(square):.1f}, {share:.0%}" for square, share in np.mean(scores, axis=0))
    worst = np.sqrt(np.array(scores)[:, : len(SCALARS), 0].max())
    measure.row(side, method.__name__, options, *cells, f"{worst:.1f}", f"{np.mean(costs):.0f}")


def grids():
    heading()
    report(16, Exact)
    report(16, IteratedEnKS, iterations=1)
    for side in GRIDS:
        report(side, EnKSGibbs, members=100, lag=3)
        report(side, IteratedEnKS)


def lag():
    heading()
    for options in LAGS:
        report(16, EnKSGibbs, **options)


def remedies():
    heading()
    report(16, Exact)
    for options in REMEDIES:
        report(16, EnKSGibbs, **options)


def wind():
    """A storm whose eastward wind is a sine of the distance north."""
    settings = {"imputed_steps": 1, "wind_modes": 1, "wind_sd": 0.1, "radar_precision": 20.0}
    truth = np.array([[0, 0, 0, 0.2], [0, 0, 0, 0]])
    size = {"scans": 12, "rows": 24, "columns": 24, "gauges": 4}
    storm = rf.simulate(wind_amplitudes=truth, random_seed=0, **size, **settings, **TRUTH)
    run = {"draws": DRAWS, "tune": 150, "cores": 1, "random_seed": 0, "progressbar": False}
    model = rf.models.advection_diffusion(storm, **settings)
    fit = rf.fit(model, sampler="enks-iterated", **run)
    amplitudes = fit.posterior["wind_amplitudes"]
    ess = array_stats.ess(amplitudes.values, chain_axis=0, draw_axis=1)
    measure.row("Component", "Function", "True", "Mean", "Sd", "ESS")
    for at in np.ndindex(truth.shape):
        one = amplitudes[..., *at]
        labels = (one[dim].item() for dim in ("component", "wind_function"))
        measure.row(*labels, truth[at], f"{one.mean():.3f}", f"{one.std():.3f}", f"{ess[at]:.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (grids, lag, remedies, wind)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown parts: {', '.join(unknown)}. Choose from: {', '.join(parts)}.")
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
