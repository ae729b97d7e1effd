import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from PIL import Image

import rainfield as rf
from rainfield.cli import main


@pytest.mark.long
def test_the_demo_writes_its_results_and_credits_the_data(storm, tmp_path, monkeypatch):
    monkeypatch.setattr("rainfield.io.examples.load_example", lambda name: storm)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, "demo --draws 10 --tune 5 --seed 7 --quiet")
    assert result.exit_code == 0, result.output
    assert "Made up" in result.output and "NOT converged" in result.output

    folder = tmp_path / "rainfield-demo"
    fit = rf.open_fit(folder / "fit.nc")
    assert (fit.attrs["seed"], fit.attrs["tuning_steps"], fit["posterior"].sizes["draw"]) == (
        7,
        5,
        10,
    )
    assert rf.open_storm(folder / "storm.nc").radar.equals(storm.radar)
    assert xr.load_dataset(folder / "rain.nc")["rain_rate_mean"].shape == storm.shape
    assert xr.load_dataset(folder / "nowcast.nc")["time"][0] > storm.time[-1]
    total = xr.load_dataset(folder / "total.nc").isel(time=0)
    depth = xr.load_dataset(folder / "rain.nc")["rain_rate_mean"].values.sum(0) / 6
    np.testing.assert_allclose(total["rain_depth_mean"], depth, 1e-5)
    rows, columns = storm.gauge_cells  # the first gauge lacks a reading, so it has no total
    assert f"2 gauges: {depth[rows[1:], columns[1:]].mean():.2f} mm (90 % interval" in result.output
    assert f"they caught {storm.gauge.values[:, 1:].sum(0).mean() / 6:.2f} mm" in result.output
    assert f"area: {depth.mean():.2f} mm (90 % interval" in result.output
    with Image.open(folder / "overview.png") as picture:
        assert picture.format == "PNG"
    assert max(folder.iterdir(), key=lambda path: path.stat().st_mtime_ns).name == "report.html"


def test_the_demo_checks_its_folder_before_it_fits(storm, tmp_path, monkeypatch):
    monkeypatch.setattr("rainfield.io.examples.load_example", lambda name: storm)
    (tmp_path / "report.html").mkdir()
    result = CliRunner().invoke(main, ["demo", "-o", str(tmp_path)])
    assert result.exit_code == 1 and "is a folder" in result.output
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
