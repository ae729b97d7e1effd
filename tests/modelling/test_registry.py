"""Models from another package, a script or a notebook."""

import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from click.testing import CliRunner

import rainfield as rf
from rainfield.cli import main
from rainfield.jobs.tasks import run_tasks
from rainfield.modelling import registry
from rainfield.modelling.registry import workflow_named
from rainfield.models import Workflow, declares, register
from tests.every_model import RUN, build, storm
from tests.outside import NAME, SOURCE, clean_registry, defined, install  # noqa: F401

pytestmark = pytest.mark.usefixtures("clean_registry")
SHORT = ("--draws", "30", "--tune", "30", "--seed", "1", "--quiet")


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder on Python's path, which is also the current one and has a storm."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    rf.save(storm(), "storm.nc")
    yield tmp_path
    for module in tmp_path.glob("*.py"):
        sys.modules.pop(module.stem, None)


def command(*words):
    return CliRunner().invoke(main, words, catch_exceptions=False)


def refusal(*words):
    result = command(*words)
    assert result.exit_code == 1
    return result.stderr


@pytest.mark.long
def test_an_installed_model_is_fitted_and_what_it_lacks_is_refused(site):
    install(site, "outside")
    fitting = ("--model", NAME, *SHORT, "--cores", "1")
    assert "nuts sampler" in command("fit", "storm.nc", *fitting, "-o", "fit.nc").stdout
    assert json.loads(command("compare", "fit.nc", "--json", "--no-refit").stdout)["table"]
    assert "has no method forecast" in refusal("nowcast", "fit.nc", "-o", "out.nc")
    assert "has no method simulate" in refusal("simulate", "--model", NAME, "-o", "out.nc")
    assert "cannot be updated" in refusal("update", "fit.nc", "storm.nc", "-o", "out.nc")
    assert NAME in refusal("fit", "storm.nc", "--model", "mean-field", "-o", "out.nc")

    (site / "outside-1.0.dist-info" / "entry_points.txt").unlink()
    registry._REGISTERED.clear()
    for words in (("merge", "fit.nc", "-o", "out.nc"), ("report", "fit.nc", "-o", "out.html")):
        assert "needs its package installed" in refusal(*words)


@pytest.mark.slow
@pytest.mark.parametrize("rain", [True, False])
def test_an_installed_model_serves_every_command_with_workers(site, rain):
    install(site, "outside", SOURCE if rain else SOURCE.replace(", rain=SCALE.rate(mean)", ""))

    def run(*words):
        environment = os.environ | {"PYTHONPATH": str(site)}
        call = [sys.executable, "-P", "-m", "rainfield", *words]
        result = subprocess.run(call, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    fitting = ("storm.nc", "--model", NAME, *SHORT, "--cores", "2")
    run("fit", *fitting, "-o", "fit.nc")
    scores = json.loads(run("validate", *fitting, "--folds", "2", "--json"))
    assert scores["crps"] > 0 and [fold["error"] for fold in scores["folds"]] == ["", ""]
    rf.save(rf.fit(build("rounded-gauge"), **RUN), "theirs.nc")
    table = json.loads(command("compare", "fit.nc", "theirs.nc", "--json").stdout)["table"]
    assert len({row["fit"] for row in table if row["criterion"] == "waic"}) == 2
    run("report", "fit.nc", "-o", "report.html")
    page = (site / "report.html").read_text(encoding="utf-8")
    assert "has no method forecast" in page and ("no method hindcast" in page) != rain
    assert command("merge", "fit.nc", "-o", "rain.nc").exit_code == (not rain)


@pytest.mark.slow
def test_a_model_of_a_script_gives_the_same_in_workers(tmp_path):
    script = defined()
    register(script["MeanFieldBias"])
    model, two = script["mean_field_bias"](storm()), RUN | {"cores": 2}
    assert rf.fit(model, **two)["posterior"].equals(rf.fit(model, **RUN)["posterior"])
    scores = [rf.validate(storm(), NAME, folds=2, **run).scores for run in (RUN, two)]
    assert scores[0].equals(scores[1])
    swept = rf.sweep(storm(), NAME, vary={"bias_sd": [0.1, 1]}, folder=tmp_path, **two)
    assert np.isfinite(swept.table["waic"]).all() and len(swept.table) == 2


def test_a_worker_takes_the_latest_version_and_names_what_cannot_be_sent(monkeypatch):
    sent = []
    for draws in (1, 2):
        workflow = defined()["MeanFieldBias"]()
        workflow.min_ess = draws
        register(workflow)
        sent.append(registry.packed())
    workflow.lock = threading.Lock()
    sent.append(registry.packed())
    monkeypatch.setattr(registry, "_REGISTERED", {})
    for draws in (1, 2):
        registry.receive(sent[draws - 1])
        assert workflow_named(NAME).min_ess == draws
    registry._REGISTERED.clear()
    registry.receive(sent[2])
    with pytest.raises(rf.RainfieldError, match=f"{NAME} cannot be sent .*lock"):
        workflow_named(NAME)


@pytest.mark.slow
def test_a_model_that_cannot_be_sent_spoils_no_other_work():
    register(defined()["MeanFieldBias"]()).lock = threading.Lock()
    tasks = dict.fromkeys("ab", lambda: workflow_named("spectral").name)
    done = dict(run_tasks(tasks, cores=2, scheduler=None, progressbar=False))
    assert done == dict.fromkeys("ab", "spectral")


@pytest.mark.parametrize(
    ("package", "message"),
    [
        ({"source": "import unheard"}, "outside:MeanFieldBias (ModuleNotFoundError"),
        ({"source": "def ("}, "SyntaxError"),
        ({"target": "Absent"}, "has no attribute 'Absent'"),
        ({"target": "mean_field_bias"}, "subclass of rainfield.models.Workflow"),
        ({"source": SOURCE.replace("def generated_", "def ")}, "method generated_quantities"),
        ({"source": SOURCE.replace("build =", "model =")}, "needs `build`"),
        ({"source": SOURCE.replace(NAME, "other")}, "whose model is called 'other'"),
    ],
)
def test_a_broken_package_is_named(site, package, message):
    install(site, "outside", **package)
    assert message in refusal("fit", "storm.nc", "--model", NAME, "-o", "fit.nc")
    assert workflow_named("spectral").name == "spectral"


def test_clashes_of_installed_names_are_named(site):
    install(site, "one")
    install(site, "two")
    install(site, "three", name="car_shift")
    assert "one:MeanFieldBias, two:" in refusal("fit", "storm.nc", "--model", NAME, "-o", "fit.nc")
    with pytest.raises(rf.RainfieldError, match=r"is taken by (one|two):MeanFieldBias"):
        register(defined()["MeanFieldBias"])
    registry._warn_of_clash.cache_clear()
    with pytest.warns(UserWarning, match="three:MeanFieldBias is ignored"):
        assert workflow_named("car-shift") is rf.models.WORKFLOWS["car-shift"]


def test_a_class_may_be_registered_again_but_not_take_anothers_name():
    for _ in range(2):
        latest = register(defined()["MeanFieldBias"])
    assert type(workflow_named("mean_field_bias")) is latest
    with pytest.raises(rf.RainfieldError, match=r"taken by __main__\.MeanFieldBias"):
        register(type("Other", (latest,), {}))
    with pytest.raises(rf.RainfieldError, match=r"'spectral' is taken by rainfield\."):
        register(defined(SOURCE.replace(NAME, "spectral"))["MeanFieldBias"])
    with pytest.raises(rf.RainfieldError, match="needs `build`"):
        register(Workflow)


def test_mistakes_in_a_declaration_are_named():
    with pytest.raises(rf.RainfieldError, match="needs the name"):
        declares(lambda storm: None)
    with pytest.raises(rf.RainfieldError, match="sd of mine must be keyword-only"):
        declares("mine")(lambda storm, sd=1: None)
    with pytest.raises(rf.RainfieldError, match=r"must return its pm\.Model"):
        declares("mine")(lambda storm: None)(storm())
    with pytest.raises(rf.RainfieldError, match=r"rainfield\.models\.register"):
        rf.fit(defined()["mean_field_bias"](storm()))
