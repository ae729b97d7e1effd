"""Effective draws a second of `Exact` on the variations of Johnson's model, beside nutpie.

python -m benchmarks.variations [NAME]... [--size SCANS SIDE] [--draws N] [--nutpie SECONDS]

The figure is the least bulk ESS of the scalar parameters, over the CPU seconds of sampling; tuning
and compiling are free. The variations are those of `tests/samplers/variations.py`, on a storm that
is simulated from the plain model.
"""

import argparse
import time
from contextlib import suppress

import arviz as az
import numpy as np
from threadpoolctl import threadpool_limits

import rainfield as rf
from benchmarks import measure
from rainfield.modelling.starting import start_near_readings
from rainfield.samplers.shared.transforms import Transforms
from tests.samplers.variations import TWELVE, VARIATIONS, build

TRUTH = {"mean": 0.3, "radar_bias": -0.5, "persistence": 0.9, "diffusion": 0.15}
LEAST_ESS = 20
"""Under this, an estimate of the ESS means little."""


def least_ess(draws):
    """Of scalars' draws by name; and whose it is."""
    return min((float(az.ess(np.asarray(series)[None])), name) for name, series in draws.items())


def exact(model, draws, tune, seed):
    """The least ESS, its parameter, and the seconds."""
    rng = np.random.default_rng(seed)
    point = Transforms(model, model.free_RVs).point(start_near_readings(model, rng))
    step = rf.samplers.Exact(model=model)
    step.setup_chain(rng, tune, draws)
    for _ in range(tune):
        point = step.step(point)[0]
    step.stop_tuning()
    # The bulk ESS is of ranks, which a transform leaves as they are.
    scalars = {v.name: model.rvs_to_values[v].name for v in model.free_RVs if not v.ndim}
    kept = {name: [] for name in scalars}
    began = time.process_time()
    for _ in range(draws):
        point = step.step(point)[0]
        for name, value in scalars.items():
            kept[name].append(float(point[value]))
    seconds = time.process_time() - began
    return *least_ess(kept), seconds


def nutpie_figure(model, tune, seconds, seed):
    """One chain has so many seconds to tune and draw. Its time is shared out by its gradients."""
    import nutpie

    scalars = [variable.name for variable in model.free_RVs if not variable.ndim]
    start = start_near_readings(model, np.random.default_rng(seed))
    compiled = nutpie.compile_pymc_model(
        model, var_names=scalars, initial_points=start, jitter_rvs=set()
    )
    began = time.process_time()
    run = {"draws": 5000, "tune": tune, "chains": 1, "seed": seed, "progress_bar": False}
    sampler = nutpie.sample(compiled, blocking=False, **run)
    trace = None
    with suppress(TimeoutError):
        trace = sampler.wait(timeout=seconds)
    trace = sampler.abort() if trace is None else trace
    taken = time.process_time() - began
    tuning, sampling = (trace[g]["n_steps"] for g in ("warmup_sample_stats", "sample_stats"))
    if sampling.size < LEAST_ESS:
        return f"none: {tuning.size + sampling.size} iterations in {taken:.0f} s"
    ess, _ = least_ess({name: trace["posterior"][name].values[0] for name in scalars})
    taken *= float(sampling.sum() / (tuning.sum() + sampling.sum()))
    return f"{ess / taken:.3g}" + (f" (an ESS of only {ess:.0f})" if ess < LEAST_ESS else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"by default the twelve; of {list(VARIATIONS)}")
    parser.add_argument("--size", type=int, nargs=2, default=(24, 48), metavar=("SCANS", "SIDE"))
    parser.add_argument("--gauges", type=int, default=15)
    parser.add_argument("--draws", type=int, default=700)
    parser.add_argument("--tune", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--nutpie", type=float, metavar="SECONDS", help="needs pip install nutpie")
    given = parser.parse_args()
    if unknown := set(given.names) - set(VARIATIONS):
        parser.error(f"unknown variations: {sorted(unknown)}")

    scans, side = given.size
    size = {"scans": scans, "rows": side, "columns": side, "gauges": given.gauges}
    storm = rf.simulate(random_seed=0, **size, **TRUTH)
    print(f"{side} x {side} x {scans}, {(storm.radar.values == 0).mean():.0%} dry\n")
    heads = ["Model", "A draw", "Least ESS", "ESS a second", "Share of the plain model's"]
    heads += ["nutpie's ESS a second"] if given.nutpie else []
    measure.row(*heads)
    measure.row(*["---"] * len(heads))
    rates = {}
    for name in dict.fromkeys(["plain", *(given.names or TWELVE)]):
        model = build(name, storm)
        ess, slowest, seconds = exact(model, given.draws, given.tune, given.seed)
        rates[name] = ess / seconds
        cells = [f"`{name}`", f"{1e3 * seconds / given.draws:.0f} ms", f"{ess:.0f} (`{slowest}`)"]
        cells += [f"{rates[name]:.3g}", f"{rates[name] / rates['plain']:.2f}"]
        if given.nutpie:
            cells.append(nutpie_figure(model, given.tune, given.nutpie, given.seed))
        measure.row(*cells)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
