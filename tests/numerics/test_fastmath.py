"""Kernels with `fastmath` give the same draws freshly compiled and loaded from numba's cache.

`fastmath` lets the compiler reorder sums. How it does so can depend on what is inlined where, so
whole fits are compared, and not kernels alone.
"""

import hashlib
import json
import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

import rainfield as rf
from rainfield.inference.fitting import fit_storm

ROOT = Path(__file__).parents[2]
FITS = {
    "exact": ("advection-diffusion", "exact", {"imputed_steps": 1}),
    "nuts": ("rounded-gauge", "nuts", {"random_effect": False}),
    "enks": ("advection-diffusion", "enks", {"imputed_steps": 1, "members": 24}),
    "car-shift": ("car-shift", "gibbs", {"basis_functions": 4}),
    "rounded-gauge": ("rounded-gauge", "gibbs", {}),
    "spectral": ("spectral", "fast", {"padding": 2}),
}
"""Between them they must run every such kernel. The first two run graphs that PyTensor compiles."""


def fastmath_kernels():
    """By module, for every module that has the word as one of numba's options."""
    found = {}
    for path in sorted(ROOT.glob("rainfield/**/*.py")):
        if re.search(r"(?<![`_])fastmath", path.read_text(encoding="utf-8")):
            module = import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            found[module.__name__] = [
                kernel
                for kernel in vars(module).values()
                if isinstance(kernel, Dispatcher) and kernel.__module__ == module.__name__
                if kernel.targetoptions.get("fastmath")
            ]
    return found


def report():
    """Each fit's fingerprint, the kernels that were not run, and those that were compiled."""
    # Large enough for the loops to be vectorised, and of sizes that leave them a remainder.
    storm = rf.simulate("rounded-gauge", scans=5, rows=18, columns=21, gauges=19, random_seed=1)
    run = {"draws": 6, "tune": 6, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    draws = {}
    for name, (model, sampler, settings) in FITS.items():
        fit = fit_storm(storm, model, settings, sampler=sampler, **run)
        arrays = [v.values for group in ("posterior", "kept") for v in fit[group].values()]
        draws[name] = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
    idle, compiled = [], []
    for module, kernels in fastmath_kernels().items():
        # One that is always inlined is compiled only as part of its callers.
        own = {k.__name__: k for k in kernels if k.targetoptions.get("inline") != "always"}
        idle += [f"{module}.{name}" for name, k in own.items() if not k.signatures]
        idle += [] if kernels else [module]
        compiled += [f"{module}.{name}" for name, k in own.items() if k.stats.cache_misses]
    return {"draws": draws, "idle": idle, "compiled": compiled}


@pytest.mark.slow
def test_fresh_and_cached_kernels_give_the_same_draws(tmp_path):
    def in_a_new_process():
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        variables["PYTENSOR_FLAGS"] = f"base_compiledir={tmp_path}"
        command = [sys.executable, "-m", "tests.numerics.test_fastmath"]
        done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    fresh, cached = in_a_new_process(), in_a_new_process()
    assert fresh["draws"] == cached["draws"]
    assert fresh["idle"] == [], "add a fit that runs these to FITS"
    assert fresh["compiled"] and cached["compiled"] == []


if __name__ == "__main__":
    print(json.dumps(report()))
