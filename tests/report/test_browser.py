"""A report in Chromium, at the width of a desktop and of a phone."""

import io

import numpy as np
import pytest
from matplotlib.cm import ScalarMappable
from PIL import Image

from rainfield.report import canvas, write_report

pytestmark = pytest.mark.browser
SCREENS = {"desktop": (1280, 800), "phone": (360, 740)}


@pytest.fixture(scope="module")
def url(fit, storm, tmp_path_factory):
    path = tmp_path_factory.mktemp("browser") / "report.html"
    write_report(fit, path, steps=2, members=4, catchment=storm.radar[0] >= 0)
    return path.as_uri()


@pytest.fixture(params=SCREENS)
def page(browser, url, request):
    """It fails the test on any error of the script, and on any request but for the file itself."""
    viewport = dict(zip(("width", "height"), SCREENS[request.param], strict=True))
    page, faults = browser.new_page(viewport=viewport, has_touch=True, offline=True), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda r: r.url.startswith(("data:", url)) or faults.append(r.url))
    page.clock.install()
    page.goto(url)
    yield page
    page.close()
    assert not faults


def test_the_answer_is_on_the_first_screen(page):
    width, height = page.viewport_size.values()
    for part in (".cards", ".verdict"):
        box = page.locator(part).bounding_box()
        assert box["y"] + box["height"] < height
    large = page.locator(".large img").bounding_box()
    assert large["y"] < height and large["width"] > 0.5 * width


def test_diagnostics_unfold_and_nothing_spills_sideways(page):
    folds = page.locator(".fold").all()
    assert len(folds) == 12 and not page.locator(".fold img").first.is_visible()
    for fold in folds:
        fold.locator("summary").click()
    assert all(image.is_visible() for image in page.locator("img").all())
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def test_the_slider_shows_each_scan_in_its_place_and_then_the_nowcast(page, storm, merged):
    slider, label = page.get_by_role("slider"), page.locator("output")
    assert label.inner_text() == "2020-06-01 12:30 UTC"
    slider.press("Home")
    slider.press("ArrowRight")
    assert label.inner_text() == "2020-06-01 12:10 UTC"
    colour = ScalarMappable(**canvas.RAIN.colours).to_rgba
    fields = storm.radar.values[1], merged["rain_rate_mean"].values[1]
    for frame, field in zip(page.locator(".frame").all(), fields, strict=True):
        frame.evaluate("image => image.decode()")
        pixels = np.asarray(Image.open(io.BytesIO(frame.screenshot())).convert("RGB"))
        rows, columns = (
            ((np.arange(cells) + 0.25) * size / cells).astype(int)
            for cells, size in zip(field.shape, pixels.shape, strict=False)
        )
        expected = colour(np.ma.masked_invalid(field), bytes=True)[..., :3]
        np.testing.assert_allclose(pixels[np.ix_(rows, columns)], expected, atol=1)

    box = slider.bounding_box()
    slider.tap(position={"x": box["width"] - 2, "y": box["height"] / 2})
    assert label.inner_text() == "2020-06-01 13:10 UTC, nowcast +20 min"
    assert page.locator(".map-title").last.inner_text() == "Nowcast, ensemble mean"


def test_the_animations_maps_are_readable_and_share_a_screen_with_the_slider(page):
    top = page.get_by_role("slider").bounding_box()["y"]
    for stack in page.locator(".stack").all():
        box = stack.bounding_box()
        assert box["width"] > 240
        assert box["y"] + box["height"] - top < page.viewport_size["height"]


def test_it_plays_and_pauses(page):
    slider = page.get_by_role("slider")
    page.clock.pause_at("2100-01-01")
    page.get_by_role("button", name="Play").click()
    page.clock.run_for(800)
    page.get_by_role("button", name="Pause").click()
    page.clock.run_for(800)
    assert slider.input_value() == "5"


def test_without_scripts_the_wettest_scan_stays(browser, url):
    page = browser.new_page(java_script_enabled=False, offline=True)
    page.goto(url)
    assert page.locator(".frame").first.is_visible()
    assert not page.locator(".controls").is_visible()
