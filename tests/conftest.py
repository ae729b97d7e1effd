import dataclasses
import os
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
import pytest
from hypothesis import HealthCheck, settings

from rainfield.cli import demo
from rainfield.modelling.sampler_kinds import Mcmc
from rainfield.modelling.steps import SAMPLERS
from rainfield.models import WORKFLOWS

settings.register_profile(
    "rainfield",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("rainfield")


@pytest.fixture(scope="session")
def data():
    """The folder of real storms and raw files, which are not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("RAINFIELD_DATA", default))
    if not (folder / "events").is_dir():
        pytest.skip("set RAINFIELD_DATA to the folder of real files")
    return folder


@pytest.fixture
def short_runs(monkeypatch):
    """Default runs have a few draws, in one process, so that examples run as they are written."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")

    def short(sampler):
        most = {"most_draws": 0} if isinstance(sampler, Mcmc) else {}
        return dataclasses.replace(sampler, draws=8, tune=2, **most)

    for workflow in WORKFLOWS.values():
        samplers = {name: short(sampler) for name, sampler in workflow.samplers.items()}
        monkeypatch.setattr(workflow, "samplers", samplers)
    for name, sampler in SAMPLERS.items():
        monkeypatch.setitem(SAMPLERS, name, short(sampler))
    for name in demo.RUNS:
        monkeypatch.setitem(demo.RUNS, name, (8, 2))
    sample = pm.sample
    monkeypatch.setattr(
        pm, "sample", lambda *_, **given: sample(**given | {"draws": 8, "tune": 2, "cores": 1})
    )
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def browser():
    """Chromium, for the tests that are marked `browser`."""
    from playwright.sync_api import sync_playwright

    names = (os.environ.get("RAINFIELD_BROWSER"), "chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, filter(None, names))), None)
    assert program, "Install Chromium, or name it in RAINFIELD_BROWSER."
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=quiet)
