"""The README and the docs: their links lead somewhere, and their code runs, with a few draws."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
from click.testing import CliRunner
from shapely.geometry import box, mapping

import rainfield as rf
from rainfield.cli import main
from tests.raw_files import radar, write_odim

ROOT = Path(__file__).parents[1]
PROJECTION = "+proj=aeqd +lon_0=12 +lat_0=57.7 +datum=WGS84"
PATTERNS = ("*.md", "docs/**/*.md", "notebooks/**/*.md", "rainfield/**/*.md")
PAGES = sorted(page for pattern in PATTERNS for page in ROOT.glob(pattern))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def pages_with(language):
    found = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
    for file, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        if heading:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert heading in [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ]


def test_the_collections_tables_list_every_model_and_step_method():
    models = (ROOT / "rainfield" / "models" / "README.md").read_text(encoding="utf-8")
    samplers = (ROOT / "rainfield" / "samplers" / "README.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| \[`(.*?)`", models, re.M)) == set(rf.models.WORKFLOWS)
    assert [name for name in rf.samplers.__all__ if f"`{name}`" not in samplers] == []


@pytest.mark.browser
@pytest.mark.parametrize(
    ("words", "found"),
    [("hyetograph", "From your own files"), ("catchment_average", "rainfield.catchment_average")],
)
def test_the_sites_search_finds_lessons_and_functions(browser, words, found):
    page = browser.new_page(offline=True)
    page.goto((ROOT / "build" / "site" / "index.html").as_uri())
    page.wait_for_url("**/docs/index.html")
    page.get_by_placeholder("Search").fill(words)
    page.keyboard.press("Enter")
    page.locator("#search-results").get_by_role("link", name=found).first.click()
    # A click returns as the next page starts to load, when only part of its text is there.
    page.wait_for_url(lambda url: "search.html" not in url, wait_until="load")
    assert words in page.locator("article").inner_text()


def write_raw_files(folder):
    """Three ODIM scans with six gauges under them, and an hour of depths without units."""
    projection, rng = "+proj=utm +zone=32 +datum=WGS84", np.random.default_rng(0)
    lon, lat = pyproj.Proj(projection)([344e3, 354e3], [5040e3, 5048e3], inverse=True)
    where = {"LL_lon": lon[0], "LL_lat": lat[0], "UR_lon": lon[1], "UR_lat": lat[1]}
    where |= {"projdef": projection, "xsize": 10, "ysize": 8, "xscale": 1e3, "yscale": 1e3}
    what = {"quantity": "RATE", "gain": 0.1, "offset": 0.0, "nodata": 255.0, "undetect": 0.0}
    (folder / "scans").mkdir()
    for time in ("120000", "120500", "121000"):
        layer = (rng.integers(0, 50, (8, 10), np.uint8), what, {})
        write_odim(folder / "scans" / f"{time}.h5", [layer], where, time=time)
    places = {"lon": rng.uniform(7.03, 7.1, 6), "lat": rng.uniform(45.51, 45.55, 6)}
    sites = pd.DataFrame({"station": list("ABCDEF"), **places})
    times = pd.DataFrame({"time": pd.date_range("2020-01-13 12:00Z", periods=3, freq="5min")})
    sites.to_csv(folder / "sites.csv", index=False)
    times.merge(sites, "cross").assign(rain_mm=0.2).to_csv(folder / "rain.csv", index=False)

    radar(0.2, units=None, start="2020-01-13 10:00", scans=12).to_netcdf(folder / "ry.nc")
    hourly = "time,station,rain_mm,x,y\n2020-01-13 11:00Z,A,2.5,642500,5661500\n"
    (folder / "hourly.csv").write_text(hourly)


def write_places(folder, storm):
    """Two catchments and two points on the storm's grid, in degrees."""
    lon, lat = pyproj.Proj(PROJECTION)(storm.x[[1, 4, 7]], storm.y[[1, 3, 6]], inverse=True)
    boxes = {"upper": (lon[0], lat[0], lon[1], lat[1]), "lower": (lon[1], lat[1], lon[2], lat[2])}
    features = [
        {"type": "Feature", "properties": {"name": k}, "geometry": mapping(box(*corners))}
        for k, corners in boxes.items()
    ]
    basins = {"type": "FeatureCollection", "features": features}
    (folder / "basins.geojson").write_text(json.dumps(basins))
    places = pd.DataFrame({"name": ["weir", "school"], "longitude": lon[:2], "latitude": lat[:2]})
    places.to_csv(folder / "places.csv", index=False)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Those that the manual's examples name."""
    folder = tmp_path_factory.mktemp("manual")
    dataset = rf.simulate(scans=12, rows=8, columns=10, gauges=8, mean=1.0, random_seed=1).dataset
    time = pd.date_range("2018-08-12T10:00", periods=12, freq="10min")
    dataset = dataset.assign_coords(time=time).assign_attrs(proj_string=PROJECTION)
    storm = rf.Storm(dataset)
    for name in ("storm.nc", "gothenburg-0725.nc"):
        rf.save(storm, folder / name)
    run = {"draws": 20, "tune": 4, "cores": 1, "random_seed": 1, "progressbar": False}
    for name, steps in (("a.nc", 3), ("b.nc", 7)):
        model = rf.models.advection_diffusion(storm, imputed_steps=steps)
        rf.save(rf.fit(model, **run), folder / name)
    shutil.copy(folder / "a.nc", folder / "fit.nc")
    (storm.radar[0].drop_attrs() >= 0).to_netcdf(folder / "mask.nc")
    write_raw_files(folder)
    write_places(folder, storm)
    return folder


@pytest.fixture
def reader(files, tmp_path, monkeypatch, short_runs):
    """A folder with those files."""
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))


@pytest.mark.examples
@pages_with("python")
@pytest.mark.filterwarnings("ignore")
def test_python_examples_run(page, reader):
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert "rf" in namespace


def shortened(arguments):
    """With few draws, and few values in a sweep's ranges."""
    pairs = zip(["", *arguments], arguments, strict=False)
    arguments = ["8" if before in ("--draws", "--tune") else given for before, given in pairs]
    return [re.sub(r"=(\d)\.\.\d+$", r"=\1..\1", argument) for argument in arguments]


@pytest.mark.examples
@pages_with("sh")
def test_commands_run(page, reader):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    for program, *arguments in (shlex.split(line, comments=True) for line in lines):
        if program != "make":
            result = CliRunner().invoke(main, shortened(arguments), catch_exceptions=False)
            assert (program, result.exit_code) == ("rainfield", 0), (arguments, result.output)
