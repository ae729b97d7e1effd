"""`rf.merge` and `rf.nowcast` do what the commands do, from a storm, a fit or a file."""

import inspect
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import rainfield as rf
from rainfield.cli import merge, nowcast
from rainfield.inference import planning
from rainfield.inference.configuration import Configuration, Sampling
from rainfield.inference.pieces.starting import wants_pieces
from rainfield.jobs.outputs import beside
from rainfield.prediction import running
from tests.releases.inventory import FIRST, invoke, run
from tests.storms import make_storm

pytestmark = pytest.mark.filterwarnings("ignore::rainfield.errors.DataWarning")

UNTIL = str(rf.open_storm(FIRST.storm).time[-2])[:16]
KEYWORDS = {"model": "advection-diffusion", "settings": {"imputed_steps": 1}, "draws": 4, "tune": 2}
KEYWORDS |= {"chains": 1, "cores": 1, "random_seed": 3, "until": UNTIL, "last": 3}
FLAGS = "--model advection-diffusion --set imputed_steps=1 --draws 4 --tune 2 --chains 1 --cores 1"
FLAGS = f"{FLAGS} --seed 3 --until {UNTIL} --last 3 --quiet".split()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def interrupt(monkeypatch):
    """Runs a call that is stopped once its fit has been saved."""

    def stop(*_):
        raise KeyboardInterrupt

    def interrupted(call):
        with monkeypatch.context() as patch:
            patch.setattr(planning, "_WORTH_SAVING_SECONDS", 0)
            patch.setattr(running, "assembled", stop)
            return call()

    return interrupted


def written(path):
    return xr.load_dataset(path, decode_timedelta=False)


@pytest.mark.parametrize(("command", "function"), [(merge, rf.merge), (nowcast, rf.nowcast)])
def test_each_flag_is_a_keyword(command, function):
    renamed = {"source": "fit", "seed": "random_seed", "quiet": "progressbar"}
    flags = {renamed.get(option.name, option.name) for option in command.command.params}
    assert flags | {"log"} == set(inspect.signature(function).parameters)


@pytest.mark.parametrize("name", ["merge", pytest.param("nowcast", marks=pytest.mark.long)])
def test_a_storm_gives_what_the_command_writes_and_prints(name):
    printed = run(name, FIRST.storm, *FLAGS, "--members", 2, "-o", "rain.nc").stdout
    lines = []
    result = getattr(rf, name)(rf.open_storm(FIRST.storm), members=2, log=lines.append, **KEYWORDS)
    xr.testing.assert_equal(result, written("rain.nc"))
    assert result.attrs == written("rain.nc").attrs
    assert "radar_bias" in lines[0] and printed.startswith(lines[0])
    assert [path.name for path in Path().iterdir()] == ["rain.nc"]


@pytest.mark.long
def test_python_goes_on_with_the_commands_job(interrupt, monkeypatch):
    unbroken = rf.merge(FIRST.storm, **KEYWORDS)
    stopped = interrupt(lambda: invoke("merge", FIRST.storm, *FLAGS, "-o", "rain.nc"))
    assert stopped.exit_code == 130 and "add --resume" in stopped.stderr
    monkeypatch.setattr(planning, "fit_storm", None)
    rf.merge(FIRST.storm, **KEYWORDS | {"random_seed": None}, output="rain.nc", resume=True)
    xr.testing.assert_equal(written("rain.nc"), unbroken)
    assert [path.name for path in Path().iterdir()] == ["rain.nc"]


@pytest.mark.long
def test_a_saved_fit_does_not_serve_another_prior(interrupt):
    def with_mean(centre, **more):
        settings = {"imputed_steps": 1, "mean": pm.Normal.dist(centre, 1)}
        rf.merge(FIRST.storm, **KEYWORDS | {"settings": settings}, output="rain.nc", **more)

    with pytest.raises(KeyboardInterrupt):
        interrupt(lambda: with_mean(0))
    with pytest.raises(rf.RainfieldError, match="differs from this one in its settings"):
        with_mean(1, resume=True)


def test_a_fits_file_will_do_and_is_not_overwritten():
    path = FIRST.unpack("advection-diffusion")
    fit = rf.open_fit(path)
    own = {"model": fit.attrs["model"], "sampler": fit.attrs["sampler"], "settings": {}}
    xr.testing.assert_identical(rf.merge(path, **own), rf.merge(fit))
    with pytest.raises(rf.RainfieldError, match="would overwrite the input"):
        rf.merge(path, output=path)


@pytest.mark.parametrize(
    ("keyword", "value", "flag"),
    [
        ("model", "spectral", "--model"),
        ("settings", {"mean": 0}, "--set"),
        ("sampler", "enks", "--sampler"),
        ("draws", 5, "--draws"),
        ("tune", 0, "--tune"),
        ("chains", 2, "--chains"),
        ("until_converged", "1h", "--until-converged"),
        ("pieces", True, "--pieces"),
        ("pieces", False, "--whole"),
        ("until", np.datetime64(UNTIL), "--until"),
        ("last", 2, "--last"),
    ],
)
def test_what_only_a_storm_can_take_is_refused_with_a_fit(keyword, value, flag):
    fit = xr.DataTree()
    fit.attrs = {"rainfield_kind": "fit", "model": "advection-diffusion", "sampler": "exact"}
    for function in (rf.merge, rf.nowcast):
        with pytest.raises(rf.RainfieldError, match=rf"{flag} cannot apply.*\({keyword}=\.\.\.\)"):
            function(fit, **{keyword: value})


@pytest.mark.parametrize(
    ("given", "keywords", "message"),
    [
        ("absent.nc", {}, "no file absent.nc"),
        (pm.Model(), {}, "Give a model to rainfield.fit first"),
        (FIRST.files / "merged.nc", {}, "holds a merged field"),
        (FIRST.storm, {"resume": True}, "name the output"),
        (FIRST.storm, {"pieces": "yes"}, "pieces must be"),
        (FIRST.storm, {"model": ["spectral"]}, "model's name"),
        (FIRST.storm, {"settings": "padding=2"}, "settings must be a dictionary"),
        (FIRST.storm, {"settings": {"paddin": 2}}, "Did you mean 'padding'"),
        (FIRST.storm, {"model": "rain-cells", "members": 2}, "no joint draws"),
        (FIRST.storm, {"accumulate": "hourly"}, "takes all, or a time"),
    ],
)
def test_bad_input_is_refused_before_any_fitting(given, keywords, message, monkeypatch):
    monkeypatch.setattr(planning, "fit_storm", None)
    with pytest.raises(rf.RainfieldError, match=message):
        rf.merge(given, **keywords)


def test_a_second_run_to_one_output_is_refused_without_a_word_of_resuming():
    path = FIRST.unpack("advection-diffusion")
    with beside("rain.nc"):
        refused = invoke("merge", path, "--resume", "-o", "rain.nc")
    assert refused.exit_code == 1 and not Path("rain.nc").exists()
    assert "afresh" not in refused.output and "add --resume" not in refused.output


def test_size_decides_on_pieces_only_for_a_prediction_and_memory_for_any_fit(monkeypatch):
    small, long = (make_storm(np.zeros((scans, 4, 4))) for scans in (150, 151))
    spectral = Configuration("spectral", {}, Sampling())
    exact = Configuration("spectral", {}, replace(spectral.sampling, sampler="exact"))
    assert wants_pieces(long, spectral, None, only_to_predict=True)
    assert not wants_pieces(long, spectral, None)
    assert not wants_pieces(small, spectral, None, only_to_predict=True)
    assert not wants_pieces(long, exact, None, only_to_predict=True)
    assert wants_pieces(small, spectral, True)
    monkeypatch.setenv("RAINFIELD_MEMORY_GB", "0.1")
    assert wants_pieces(small, spectral, None)
    assert not wants_pieces(long, spectral, False, only_to_predict=True)
