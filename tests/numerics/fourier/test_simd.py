"""The plain kernels against the SIMD ones. Each kind needs a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rainfield.numerics.advection_diffusion.stencil import Stencil
from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.basis import ObservationOperator, fourier_basis
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.spectral.layers import Layers
from tests.dense import random_parameters
from tests.dense_layers import random_layers

ROOT = Path(__file__).parents[3]


def results():
    """What every kernel gives from one seed, on a grid that leaves some lanes empty."""
    rng, fourier, scans, found = np.random.default_rng(0), fourier_basis(5, 6), 3, []
    stencil, sites = Stencil(2, 1, -1), ObservationOperator(fourier, np.array([0, 7]))
    for dynamics, parameters in (
        (stencil, random_parameters(stencil, scans, rng)),
        (Layers(), random_layers(scans, rng).flat()),
    ):
        smoother = Smoother(dynamics, fourier, scans).set(parameters, 0.3)
        y, noise = fourier.transform(rng.normal(size=(scans, 5, 6))), fourier.white(scans, 3, rng)
        table = rng.normal(size=(scans, 2))
        w = sites.spread(table, np.zeros_like(y))
        gradient = smoother.gradient(y, noise, w)
        found += [gradient.log_likelihood, gradient.nugget, *gradient.parameters]
        smoother.pull(noise, w)
        found += [sites.read(smoother.draw(y, noise)), fourier.field(smoother.simulate(rng))]
        found += [smoother.covariance_times(sites, table), *smoother.covariances(sites)]
        found += [fourier.field(smoother.last_states(y)), fourier.field(smoother.mean(y))]
    return np.concatenate([np.ravel(part) for part in found])


def run(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, check=True, capture_output=True, text=True
    )


@pytest.mark.long
def test_the_plain_kernels_agree_and_keep_out_of_the_cache(tmp_path):
    expected = results()
    code = "import numpy as np; from tests.numerics.fourier.test_simd import results, simd; "
    code += f"print(simd.WIDTH); np.save({str(tmp_path / 'plain.npy')!r}, results())"
    cache = tmp_path / "cache"
    assert run(code, RAINFIELD_SIMD="0", NUMBA_CACHE_DIR=str(cache)).stdout.strip() == "1"
    assert_allclose(np.load(tmp_path / "plain.npy"), expected, rtol=1e-9, atol=1e-9)
    kernels = ("basis", "kalman", "adjoint", "stencil")
    assert not [path for path in cache.rglob("*.nbi") if path.name.startswith(kernels)]


def test_without_numbas_internals_it_falls_back_and_says_so():
    code = "import numba.extending; del numba.extending.lower_builtin; "
    code += "from rainfield.numerics.fourier import simd; print(simd.WIDTH)"
    result = run(code, RAINFIELD_SIMD="1")
    assert result.stdout.strip() == "1" and "RAINFIELD_SIMD=0" in result.stderr


def test_this_numba_has_the_vectors():
    assert simd.WIDTH == 8 or os.environ.get("RAINFIELD_SIMD") == "0"
