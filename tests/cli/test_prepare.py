from dataclasses import fields

import pytest
from click.testing import CliRunner

from rainfield.cli import main
from rainfield.cli.prepare import command
from rainfield.io.files import open_storm
from rainfield.io.settings import Settings
from tests.raw_files import X, Y, gauge, radar


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    radar(units=None).to_netcdf("radar.nc")
    gauge(radar()["time"].values, 0.4).to_csv("gauges.csv", index=False)
    return tmp_path


def test_it_says_what_it_understood_and_writes_the_storm(files):
    box = f"{X[0]},{Y[0]},{X[5]},{Y[3]}"
    flags = f"--units mm/h --box {box} --coarsen 2 --shift-gauges -5min --gauges gauges.csv"
    result = run("prepare", "radar.nc", *flags.split(), "-o", "storm.nc")
    for words in (
        "2 x 3 cells of 2000 x 2000 m",
        "4 scans, 2020-01-13 10:05 to 2020-01-13 10:20 UTC",
        "rain in mm/h",
        "100.0% wet, 0.0% dry, 0.0% missing",
        "1 kept, 0 dropped",
        "each the end of its interval",
        "Wrote storm.nc",
    ):
        assert words in result.stdout
    assert open_storm("storm.nc").gauge.count() == 3


def test_an_error_names_the_flag_and_leaves_the_old_output(files):
    (files / "storm.nc").write_text("old")
    result = run("prepare", "radar.nc", "-o", "storm.nc")
    assert result.exit_code == 1 and "--units" in result.stderr
    assert (files / "storm.nc").read_text() == "old"


@pytest.mark.parametrize(
    ("given", "output"),
    [("radar.nc", "radar.nc"), ("*.nc", "radar.nc"), (".", "radar.nc"), ("radar.nc", "gauges.csv")],
)
def test_an_input_is_never_overwritten(files, given, output):
    before = (files / output).read_bytes()
    result = run("prepare", given, "--gauges", "gauges.csv", "--units", "mm", "-o", output)
    assert "would overwrite the input" in result.stderr
    assert (files / output).read_bytes() == before


def test_an_unwritable_output_is_found_before_reading(files):
    assert "no folder nowhere" in run("prepare", "radar.nc", "-o", "nowhere/storm.nc").stderr


def test_python_and_the_command_have_the_same_options():
    flags = {option.name for option in command.params} - {"radar", "gauges", "stations", "output"}
    assert flags == {field.name for field in fields(Settings)}


def test_the_whole_opera_composite_is_prepared_and_too_large_to_fit(data, files, monkeypatch):
    monkeypatch.delenv("RAINFIELD_MEMORY_GB", raising=False)
    assert run("prepare", data / "raw" / "opera", "-o", "europe.nc").exit_code == 0
    result = run("fit", "europe.nc", "-o", "fit.nc")
    assert result.exit_code == 1
    assert "--box or --coarsen" in result.stderr
    assert not list(files.glob("fit.nc*"))
