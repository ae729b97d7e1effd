import dataclasses
import re
from html.parser import HTMLParser
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

import rainfield as rf
from rainfield.cli import main
from rainfield.inference.fitting import fit_storm
from rainfield.models import WORKFLOWS
from rainfield.report import write_report
from rainfield.report.pictures import Exhibit
from rainfield.report.skill import Skill
from tests.report.conftest import NAMES

NO_CHECK = {"plot": Exhibit(absent="No."), "sentences": []}


class Page(HTMLParser):
    """What a browser would make of a report."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.lasttag not in ("style", "script"):
            self.pieces.append(data)

    def values(self, attribute):
        return [attrs[attribute] for _, attrs in self.tags if attribute in attrs]

    def assert_sound(self):
        assert all(source.startswith("data:image/png;") for source in self.values("src"))
        assert {f"#{name}" for name in self.values("id")} >= set(self.values("href"))
        assert len(set(self.values("id"))) == len(self.values("id"))
        assert all(self.values("alt"))
        assert not {tag for tag, _ in self.tags} & {"link", "b", "i"}
        scripts = [attrs for tag, attrs in self.tags if tag == "script"]
        assert [attrs for attrs in scripts if attrs != {"type": "application/json"}] == [{}]
        assert not re.search(r"\b(nan|inf|None)\b", self.text)


@pytest.fixture(scope="module")
def page(fit, rival, tmp_path_factory):
    """A report on two fits; the first has a parameter at its bound and too fast a velocity."""
    first = fit.copy(deep=True)
    first["posterior"]["persistence"].values[:] = 0.9999
    first["posterior"]["velocity"].values[:] += 1
    path = tmp_path_factory.mktemp("report") / "report.html"
    fits = {"<i>first</i>": first, "second": rival}
    write_report(fits, path, steps=1, members=4, title="Rain at <b>Kvill</b>")
    return Page(path)


def test_the_page_needs_nothing_else(page):
    page.assert_sound()


def test_the_answer_and_the_warnings_come_before_the_diagnostics(page):
    opening = page.text[: page.text.index("Diagnostics The data")]
    for words in (
        "Event total, area mean",
        "Do not rely on these figures.",
        "The chains have NOT converged.",
        "Fit again with --model advection-diffusion --draws",
        "persistence is at its upper bound of 1",
        "The stencil is unstable at low wavenumbers",
        "Which fit is better?",
    ):
        assert words in opening


def test_each_fit_has_every_plot_and_their_storm_is_shown_once(page):
    titles = page.values("alt")
    for title in (
        "Gauges: rank histogram",
        "Radar: rank histogram",
        "Merged rain, 12:30 UTC",
        "Radar: residual variogram",
        "Radar: residual autocorrelation",
        "Prior sensitivity",
        "Motion to the east",
        "Ensemble mean, +10 min",
    ):
        assert titles.count(title) == 2
    assert titles.count("diffusion") == 4
    assert titles.count("Total at each gauge") == titles.count("Gauges and radar: WAIC") == 1


def test_the_comparison_leads_with_held_out_scores(page):
    opening = page.text[: page.text.index("See the comparison")]
    assert "predicting gauges left out" in opening and "WAIC" not in opening
    places = [
        page.text.index(words) for words in ("Gauges left out, 17 readings", "conditional on")
    ]
    assert places == sorted(places)


def test_each_check_of_the_priors_and_the_residuals_has_its_sentence(page):
    for words in ("The data narrow", "Radar: the residuals' mean square", "10 min apart have"):
        assert page.text.count(words) >= 2


def test_no_score_of_an_unconverged_fit_is_called_reliable(page):
    criteria = page.text[page.text.index("with the field integrated out") :]
    criteria = criteria[: criteria.index("Do not trust")]
    assert " se " in criteria and " no " in criteria and " yes " not in criteria


def test_the_model_is_stated_as_it_was_given(page):
    for words in ("time step Normal(0.1, tau=500)", "radar's error 20 per log", "imputed_steps 1 "):
        assert words in page.text


def test_user_text_stays_text(page):
    for text in (*NAMES, "<i>first</i>", "<b>Made up</b>", "Rain at <b>Kvill</b>"):
        assert text in page.text


@pytest.fixture
def bare(monkeypatch):
    """Reports without their plots and scores."""
    monkeypatch.setattr("rainfield.report.page.exhibit", lambda *_, **__: Exhibit(absent="No."))
    monkeypatch.setattr("rainfield.report.diagnostics.exhibit", lambda *_: Exhibit(absent="No."))
    monkeypatch.setattr("rainfield.report.diagnostics._with_words", lambda *_: NO_CHECK)
    monkeypatch.setattr(
        "rainfield.report.page.assessed", lambda fits, *_: [SimpleNamespace(name=n) for n in fits]
    )
    monkeypatch.setattr("rainfield.report.page.skill_of", lambda *_: Skill())


@pytest.mark.parametrize("lagging", [{}, {"velocity": 0.09}])
def test_a_converged_fit_claims_no_more_than_it_may(fit, lagging, tmp_path, monkeypatch, bare):
    diagnosis = dataclasses.replace(rf.diagnose(fit), problems=[], lagging=lagging)
    monkeypatch.setattr("rainfield.report.diagnostics.diagnose", lambda fit: diagnosis)
    write_report(fit, tmp_path / "r.html")
    text = Page(tmp_path / "r.html").text
    assert "The chains have converged" in text and "NOT" not in text
    for words in ("some values of velocity may still", " yes, slowly "):
        assert (words in text) == bool(lagging)
    assert ("ran long enough" in text) != bool(lagging)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"approximated": True}, "Convergence is not assessed: an approximation"),
        ({"filtered": True}, "Convergence is not assessed: a sequential filter"),
        ({"unassessed": ("diffusion",)}, "is not assessed: diffusion."),
    ],
)
def test_what_is_not_assessed_is_not_called_unconverged(
    fit, changes, words, tmp_path, monkeypatch, bare
):
    diagnosis = dataclasses.replace(rf.diagnose(fit), problems=[], **changes)
    monkeypatch.setattr("rainfield.report.diagnostics.diagnose", lambda fit: diagnosis)
    write_report(fit, tmp_path / "r.html")
    text = Page(tmp_path / "r.html").text
    assert words in text and "NOT" not in text
    assert "found no reason to doubt" not in text
    assert ("The chains have converged" in text) == ("unassessed" in changes)
    assert "rainfield validate STORM --model advection-diffusion" in text


@pytest.mark.long
def test_one_chain_of_a_dry_storm_without_gauges(dry_fit, tmp_path):
    rf.save(dry_fit, tmp_path / "fit.nc")
    arguments = ["report", str(tmp_path / "fit.nc"), "--steps", "1", "-o", str(tmp_path / "r.html")]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, result.output
    assert "Warning" not in result.output
    page = Page(tmp_path / "r.html")
    page.assert_sound()
    for words in ("No rain was recorded", "one chain cannot show", "No gauge has a reading"):
        assert words in page.text
    assert "Comparison" not in page.text


@pytest.mark.parametrize(
    ("source", "output", "message"),
    [
        ("fit.nc", "fit.nc", "would overwrite the input"),
        ("fit.nc", "nowhere/r.html", "no folder"),
        ("storm.nc", "r.html", "is not a fit"),
        ("other.nc", "r.html", "There is no file"),
    ],
)
def test_a_refused_report_changes_no_file(fit, storm, tmp_path, source, output, message):
    rf.save(fit, tmp_path / "fit.nc")
    rf.save(storm, tmp_path / "storm.nc")
    (tmp_path / "r.html").write_text("the last report")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = CliRunner().invoke(
        main, ["report", str(tmp_path / source), "-o", str(tmp_path / output)]
    )
    assert result.exit_code == 1 and message in result.output
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["--title", " "], "The title must be some text"),
        (["--outlines", "r.html"], "would overwrite the input"),
        (["--outlines", "no.geojson"], "no.geojson"),
        (["--catchment", "no.geojson"], "no.geojson"),
    ],
)
def test_bad_options_are_refused_before_any_work(fit, tmp_path, monkeypatch, given, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr("rainfield.report.page.assessed")
    rf.save(fit, "fit.nc")
    (tmp_path / "r.html").write_text("the last report")
    result = CliRunner().invoke(main, ["report", "fit.nc", *given, "-o", "r.html"])
    assert result.exit_code == 1 and message in result.output


@pytest.mark.long
@pytest.mark.filterwarnings(
    "error::RuntimeWarning:rainfield.report", "error::UserWarning:rainfield.report"
)
@pytest.mark.parametrize("name", WORKFLOWS)
def test_every_model_gets_a_report(name, tmp_path):
    storm = rf.simulate(name, scans=4, rows=16, columns=16, gauges=20, random_seed=1)
    run = {"draws": 20, "tune": 10, "cores": 1, "progressbar": False, "random_seed": 1}
    fit = fit_storm(storm, name, {}, **run)
    write_report(fit, tmp_path / "r.html", steps=1)
    page = Page(tmp_path / "r.html")
    page.assert_sound()
    assert "Event total, area mean" in page.text
    assert set(rf.diagnose(fit).table.index) <= set(WORKFLOWS[name].meanings)
    assert "Uncertainty of the merged rain" in page.values("alt")
    assert "Ensemble mean, +10 min" in page.values("alt") or "FIT --radar" in page.text
