"""The ensemble smoother on Lorenz's systems: docs/benchmarks.md. `dapper` needs DAPPER 1.8.1."""

import argparse
import time
import warnings

import arviz as az
import numpy as np
import pymc as pm

import rainfield as rf
from benchmarks import measure
from benchmarks.measure import row
from examples import lorenz
from rainfield.distributions import StateSpace

# DAPPER's suggested tunings: the system, the analysis, members, inflation, lag, and its radius.
CASES = (
    ("Lorenz-96", "square-root", 40, 1.02, 10, None),
    ("Lorenz-96", "perturbed", 40, 1.06, 10, None),
    ("Lorenz-96", "square-root", 7, 1.04, 0, 4),
    ("Lorenz-63", "perturbed", 100, 1.01, 2, None),
    ("Lorenz-63", "perturbed", 10, 1.04, 2, None),
    ("Lorenz-63", "square-root", 3, 1.3, 2, None),
)
TAPER_PER_RADIUS = 3.9
"""DAPPER's radius is where its weight is exp(-1/2). Wendland's has that value at 1 / 3.9."""
TRUTH = {"forcing": 8.0, "innovation_sd": 0.1}


def header(*names: str) -> None:
    """Of a table whose first column is text."""
    row(*names)
    row("---", *["---:"] * (len(names) - 1))


def rmse(ensembles, truth: np.ndarray) -> float:
    """The mean over time of the ensemble mean's root mean square error, as DAPPER has it."""
    return float(np.sqrt(((ensembles.mean("member").values - truth) ** 2).mean(1)).mean())


def ours(system: str, set_up, truth: np.ndarray, readings: np.ndarray, **options) -> list[float]:
    """The filter's and the smoother's RMSE, and the CPU seconds from declaration to result."""
    began = time.process_time()
    clock = set_up.tseq
    with pm.Model():
        x = StateSpace(
            "x",
            *((lorenz.lorenz96, [8.0]) if system == "Lorenz-96" else (lorenz.lorenz63,)),
            initial_mean=set_up.X0.mu,
            initial_sd=np.sqrt(set_up.X0.C.diag),
            innovation_sd=0,
            shape=truth.shape,
        )
        error_sd = np.sqrt(set_up.Obs(0).noise.C.diag)
        pm.Normal("y", x[clock.kko], error_sd, observed=readings)
        found = rf.assimilate(**options)
    seconds = time.process_time() - began
    scored = clock.kko[clock.masko]
    return [*(rmse(found[k][:, scored], truth[scored]) for k in ("filtered", "smoothed")), seconds]


def dapper(options: argparse.Namespace) -> None:
    """Both on the same truths and readings. An entry is the median over the seeds."""
    import dapper as dpr
    from dapper import da_methods
    from dapper.mods.Lorenz63 import sakov2012
    from dapper.mods.Lorenz96 import sakov2008
    from dapper.tools import progressbar

    progressbar.disable_progbar = True
    header("", "Filter", "DAPPER", "Smoother", "DAPPER", "CPU s", "DAPPER", "Share", "First run")
    for system, analysis, members, inflation, lag, radius in CASES:
        set_up = (sakov2008 if system == "Lorenz-96" else sakov2012).HMM
        settings = {"members": members, "inflation": inflation, "lag": lag, "analysis": analysis}
        settings["taper"] = radius and TAPER_PER_RADIUS * radius
        found = []
        for seed in range(1, options.seeds + 1):
            dpr.set_seed(seed)
            truth, readings = set_up.simulate()
            kind = "Sqrt" if analysis == "square-root" else "PertObs"
            method = da_methods.EnKS(kind, N=members, Lag=lag, infl=inflation)
            if radius:
                method = da_methods.LETKF(N=members, infl=inflation, loc_rad=radius, rot=True)
            began = time.process_time()
            method.assimilate(set_up, truth, readings)
            seconds = time.process_time() - began
            method.stats.average_in_time()
            errors = method.avrgs.err.rms
            theirs = [errors.a.val, errors.s.val if lag else errors.a.val, seconds]
            own = ours(system, set_up, truth, np.stack(readings), **settings, random_seed=seed)
            found.append([own, theirs])
        filtered, smoothed, seconds = np.median(found, axis=0).T
        row(
            f"{system}, {analysis}, {members} members, {inflation}" + ", localised" * bool(radius),
            *(f"{value:.3f}" for value in filtered),
            *(f"{value:.3f}" if lag else "" for value in smoothed),
            *(f"{value:.2f}" for value in seconds),
            f"{seconds[0] / seconds[1]:.2f}",
            f"{found[0][0][2]:.2f}",
        )


def one_large(options: argparse.Namespace) -> None:
    """Lorenz-96 of so many sites, all read at each of 20 steps."""
    start, truth, readings = lorenz.simulate_lorenz96(20, options.sites, random_seed=1)
    model = lorenz.stochastic_lorenz96(start, readings)
    settings = {"members": 20, "lag": 5, "taper": 16, "inflation": 1.02, "random_seed": 1}
    began = time.process_time()
    found = rf.assimilate(model, parameters=TRUTH, **settings)
    seconds = time.process_time() - began
    errors = (rmse(found[k][:, 10:], truth[10:]) for k in ("filtered", "smoothed"))
    cells = f"{options.sites:,}", *(f"{e:.3f}" for e in errors), f"{seconds:.1f}"
    print("| " + " | ".join([*cells, f"{found.nbytes / 1e9:.2f}"]), end=" ", flush=True)


def large(options: argparse.Namespace) -> None:
    """Each size in a process of its own, whose peak memory is measured."""
    header("Sites", "Filter", "Smoother", "CPU s", "Result, GB", "Peak, GB")
    for sites in (1_000, 10_000, 100_000):
        cost = measure.python("-m", "benchmarks.state_space", "one_large", "--sites", sites)
        row(f"{cost.largest_process:.2f}")


def coverage(options: argparse.Namespace) -> None:
    """How often the 90 % intervals hold the truth, by the filter's likelihood and by Gibbs."""
    header("", "Parameter", "Covered", "Mean", "Mean sd", "Mean error in sds", "ESS", "CPU s")
    runs = ((rf.samplers.MarginalEnKS, options.simulations), (rf.samplers.EnKS, options.gibbs))
    for kind, simulations in runs:
        draws = {name: [] for name in TRUTH}
        began = time.process_time()
        for seed in range(1, simulations + 1):
            start, _, readings = lorenz.simulate_lorenz96(**TRUTH, random_seed=seed)
            with lorenz.stochastic_lorenz96(start, readings):
                run = {"chains": 1, "random_seed": seed, "compute_convergence_checks": False}
                run |= {"var_names": list(TRUTH), "quiet": True}
                trace = pm.sample(400, tune=100, step=kind(), **run)
            for name in TRUTH:
                draws[name].append(trace.posterior[name].values[0])
        seconds = (time.process_time() - began) / max(simulations, 1)
        for name, truth in TRUTH.items() if simulations else ():
            chains = np.array(draws[name])
            low, high = np.quantile(chains, [0.05, 0.95], axis=1)
            row(
                f"`{kind.__name__}`",
                f"`{name}`",
                f"{np.sum((low < truth) & (truth < high))} of {simulations}",
                f"{chains.mean():.3f}",
                f"{chains.std(1).mean():.3f}",
                f"{np.mean((chains.mean(1) - truth) / chains.std(1)):+.1f}",
                f"{np.median([az.ess(chain[None]) for chain in chains]):.0f}",
                f"{seconds:.0f}",
            )


def main() -> None:
    """Print the tables that are asked for."""
    parts = {part.__name__: part for part in (dapper, large, one_large, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=parts)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sites", type=int, default=100_000)
    parser.add_argument("--simulations", type=int, default=20)
    parser.add_argument("--gibbs", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rf.ConvergenceWarning)  # the tables show what they warn of
    for name in options.parts or ("dapper", "large"):
        parts[name](options)


if __name__ == "__main__":
    main()
