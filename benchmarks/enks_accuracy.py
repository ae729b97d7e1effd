"""What the EnKS approximation costs, against the exact sampler on simulated storms.

python -m benchmarks.enks_accuracy

Bias is the root mean square distance between the two posterior means, in exact posterior standard
deviations. Coverage is the share of exact draws inside the EnKS's central 90 % interval. The first
row is a second exact chain, and shows what Monte Carlo error alone gives. No figure is a timing.
"""

import numpy as np
from threadpoolctl import threadpool_limits

import rainfield as rf
from benchmarks import measure
from rainfield.samplers import EnKSGibbs, Exact

STORMS, WARM_UP, DRAWS = 3, 100, 400
TRUTH = {"mean": 0.5, "radar_bias": -0.5, "persistence": 0.85, "diffusion": 0.12}
NAMES = ["field", "radar_bias", "persistence_interval__", "diffusion", "velocity"]
# Members, lag, taper, inflation.
CASES = [
    *((members, 3, None, 1.0) for members in (25, 50, 100, 200, 400)),
    *((100, lag, None, 1.0) for lag in (0, 1, 2, 6)),
    (25, 3, 6, 1.0),
    (100, 3, 6, 1.0),
    (100, 3, None, 1.05),
]


def chain(step, point, seed):
    step.setup_chain(np.random.default_rng(seed), WARM_UP, DRAWS)
    points = [point := step.step(point)[0] for _ in range(WARM_UP + DRAWS)][WARM_UP:]
    return {name: np.array([p[name] for p in points]) for name in point}


def against(exact, draws):
    """For each of NAMES: the mean squared bias, and the coverage."""
    scores = []
    for name in NAMES:
        bias = (draws[name].mean(0) - exact[name].mean(0)) / exact[name].std(0)
        low, high = np.quantile(draws[name], [0.05, 0.95], axis=0)
        scores.append([np.mean(bias**2), np.mean((low < exact[name]) & (exact[name] < high))])
    return scores


def one_storm(seed):
    size = {"scans": 8, "rows": 16, "columns": 16, "gauges": 4}
    storm = rf.simulate(imputed_steps=1, random_seed=seed, **size, **TRUTH)
    model = rf.models.advection_diffusion(storm, imputed_steps=1)
    step = Exact(model=model)
    exact = chain(step, model.initial_point(), seed)
    # Every chain starts in the posterior, so that slow mixing is not taken for bias.
    point = {name: draws[-1] for name, draws in exact.items()}
    scores = [against(exact, chain(step, point, seed + STORMS))]
    for members, lag, taper, inflation in CASES:
        step = EnKSGibbs(model=model, members=members, lag=lag, taper=taper, inflation=inflation)
        scores.append(against(exact, chain(step, point, seed)))
    return scores


if __name__ == "__main__":
    with threadpool_limits(1):
        results = np.mean([one_storm(seed) for seed in range(STORMS)], axis=0)
    measure.row("Members", "Lag", "Taper", "Inflation", *(n.split("_int")[0] for n in NAMES))
    for case, scores in zip([("exact", "", "", ""), *CASES], results, strict=True):
        cells = (f"{np.sqrt(square):.1f}, {coverage:.0%}" for square, coverage in scores)
        measure.row(*("" if setting is None else setting for setting in case), *cells)
