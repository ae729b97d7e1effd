import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import xarray as xr
from click.testing import CliRunner

import rainfield as rf
from rainfield.cli import main
from rainfield.inference import extending

QUICK = "--model advection-diffusion --set imputed_steps=1 --draws 10 --tune 5 --cores 1 --seed 1"


def call(line, status=0):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture(autouse=True)
def storm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call("simulate --scans 4 --rows 7 --columns 9 --gauges 2 --set mean=0.5 --seed 1 -o storm.nc")
    return rf.open_storm("storm.nc")


def test_a_simulation_keeps_its_truth_and_follows_its_seed(storm):
    assert storm.shape == (4, 7, 9) and storm.dataset["true_mean"] == 0.5
    for seed in (2, 2, 3):
        call(f"simulate --like storm.nc --seed {seed} -o {seed}.nc")
    two, three = rf.open_storm("2.nc"), rf.open_storm("3.nc")
    assert two.radar.equals(rf.simulate(like=storm, random_seed=2).radar)
    assert not two.radar.equals(three.radar)


def test_fit_merge_and_nowcast(storm, tmp_path):
    printed = call(f"fit storm.nc {QUICK} --until 2000-01-01T00:20 --last 2 -o fit.nc")
    assert "radar_bias" in printed and "NOT converged" in printed and "chain 1" in printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.nc", "storm.nc"]
    assert "NOT converged" in call("merge fit.nc --quantiles 0.9,0.1 --thresholds 2 -o rain.nc")
    rain = xr.load_dataset("rain.nc")
    assert (rain["time"] == storm.time[1:3]).all() and list(rain["threshold"]) == [2]
    assert (rain["rain_rate_quantile"].diff("quantile") >= 0).all()

    call("nowcast fit.nc --steps 2 --members 5 -o a.nc")
    call(
        f"nowcast storm.nc {QUICK} --until 2000-01-01T00:20 --last 2 --steps 2 --members 5 -o b.nc"
    )
    assert xr.load_dataset("a.nc").equals(xr.load_dataset("b.nc"))
    assert xr.load_dataset("a.nc")["time"][0] == storm.time[3]
    assert "--draws cannot apply" in call("nowcast fit.nc --draws 5 -o c.nc", 1)
    assert "--until-converged cannot" in call("nowcast fit.nc --until-converged 1h -o c.nc", 1)


@pytest.mark.parametrize(
    "line",
    [
        "simulate --scans 1 -o new.nc",
        "fit storm.nc --draws 0 -o new.nc",
        "validate storm.nc --folds 99 --json",
        "sweep storm.nc --vary mean=0,1 --rank-by crps --json -o new",
    ],
)
def test_a_default_model_is_named_on_standard_error(line):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert (
        "so this uses advection-diffusion" in result.stderr and "--model spectral" in result.stderr
    )
    assert "--model" not in result.stdout
    assert "No --model" not in CliRunner().invoke(main, f"{line} --model rounded-gauge").output


@pytest.mark.parametrize(
    "line",
    [
        "fit storm.nc -o new.nc",
        "merge storm.nc -o new.nc",
        "validate storm.nc --folds 2",
        "sweep storm.nc --vary intercept=0 -o new",
    ],
)
@pytest.mark.long
def test_a_time_limit_reaches_every_fit(line, monkeypatch):
    monkeypatch.setattr(extending.Extension, "chain_length", stop_with_limit)
    run = "--model rounded-gauge --set random_effect=false --draws 1 --tune 0 --cores 1"
    assert "a limit of 600 s" in call(f"{line} {run} --until-converged 10min", 1)


def stop_with_limit(extension, *_):
    raise rf.RainfieldError(f"It has a limit of {extension.limit.total_seconds():g} s.")


@pytest.mark.long
def test_set_reaches_priors_and_the_samplers_options():
    options = '--sampler enks --set members=10 --set lag=1 --set "mean=Normal(5, 0.001)"'
    call(f"fit storm.nc {QUICK} {options} -o fit.nc")
    fit = rf.open_fit("fit.nc")
    assert np.allclose(fit.posterior["mean"], 5, atol=0.02)
    assert '"members": 10, "lag": 1' in fit.attrs["sampler_options"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.nc -o fit.nc", "no file absent.nc"),
        ("fit storm.nc -o storm.nc", "would overwrite the input"),
        ("merge storm.nc -o ./storm.nc", "would overwrite the input"),
        ("nowcast storm.nc -o absent/n.nc", "no folder absent"),
        ("fit storm.nc --model advection -o fit.nc", "Choose from: advection-diffusion"),
        ("fit storm.nc --set imputed=3 -o fit.nc", "Did you mean 'imputed_steps'"),
        ("fit storm.nc --set imputed_steps=many -o fit.nc", "whole number"),
        ("fit storm.nc --cores 1 --set overrelaxation=3 -o fit.nc", "from 0 to 0.99"),
        ("fit storm.nc --until yesterday -o fit.nc", "Write them as"),
        ("fit storm.nc --last 0 -o fit.nc", "last must be"),
        ("merge storm.nc --quantiles 50 -o rain.nc", "quantile must be from 0 to 1"),
        ("merge storm.nc --accumulate 25min -o rain.nc", "such as 20min or 30min"),
        ("nowcast storm.nc --accumulate hourly -o rain.nc", "takes all, or a time"),
        ("merge storm.nc -o rain.csv", "Add --points or --catchment"),
        ("merge storm.nc -o rain.PNG", "does not write .png"),
        ("fit storm.nc -o fit.tif", "does not write .tif files of a fit"),
        ("simulate -o new.csv", "does not write .csv files of a storm"),
        ("prepare storm.nc -o new.tif", "does not write .tif files of a storm"),
        ("validate storm.nc -o scores.nc", "End the name in .csv"),
        ("report storm.nc -o report.pdf", "End the name in .html"),
        ("nowcast storm.nc -o rain.grib", "does not write .grib"),
        ("merge storm.nc --points absent.csv -o rain.csv", "no file absent.csv"),
        ("merge storm.nc --members 1000000000 -o rain.nc", "GB of memory"),
        ("merge storm.nc --model rain-cells --members 2 -o rain.nc", "rain-cells has no joint"),
        ("simulate --set scans=3 -o new.nc", "Unknown setting"),
        ("simulate --rows 100000 --columns 100000 -o new.nc", "GB of memory"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(line, message, tmp_path):
    before = (tmp_path / "storm.nc").read_bytes()
    assert message in call(line, 1)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_help_imports_nothing_heavy():
    code = "from rainfield.cli import main; import sys; main(['--help'], standalone_mode=False); "
    code += "sys.exit(any(name in sys.modules for name in ('numpy', 'xarray', 'pymc')))"
    assert "nowcast" in subprocess.check_output([sys.executable, "-c", code], text=True)


@pytest.mark.long
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_fit_whose_process_was_stopped_resumes_with_the_same_draws(how, tmp_path):
    line = "fit storm.nc --set imputed_steps=1 --draws 250 --tune 50 --seed 1 --quiet"
    process = psutil.Popen(
        [sys.executable, "-m", "rainfield", *line.split(), "--cores", "2", "-o", "fit.nc"],
        env=os.environ | {"RAINFIELD_CHECKPOINT_SECONDS": "0.2"},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not list(tmp_path.glob("fit.nc.checkpoint/chain-*.npz")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    process.send_signal(how)
    errors = process.communicate(timeout=120)[1]  # the workers hold the pipe until they end too
    assert not (tmp_path / "fit.nc").exists() and "Traceback" not in errors
    assert how == signal.SIGKILL or ("--resume" in errors and process.returncode == 130)

    assert "afresh" not in call(f"{line} --cores 1 --resume -o fit.nc")
    call(f"{line} --cores 1 -o unbroken.nc")
    assert rf.open_fit("fit.nc").equals(rf.open_fit("unbroken.nc"))
    assert not (tmp_path / "fit.nc.checkpoint").exists()


@pytest.mark.long
@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
def test_an_update_may_replace_its_fit_but_not_its_storm(storm, name):
    pytest.importorskip("zarr")
    third = str(storm.time[2])[:16]
    call(f"fit storm.nc --model spectral --until {third} --draws 5 --tune 5 --cores 1 -o {name}")
    assert "would overwrite" in call(f"update {name} storm.nc -o storm.nc", 1)
    call(f"update {name} storm.nc -o {name}")
    assert rf.open_storm(name).shape == storm.shape
