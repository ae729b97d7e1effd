"""A change to the declaration is followed or refused, and a model left as it is never refused."""

import inspect
from functools import partial

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.distributions.rain_cells import cell_paths, radar_readings, rain_of
from rainfield.modelling.fitted import Fitted
from rainfield.models.rain_cells.model import rain_cells
from rainfield.models.rain_cells.workflow import WORKFLOW
from rainfield.numerics.rain_cells import shapes
from rainfield.numerics.rain_cells.process import CellProcess, log_normal
from rainfield.numerics.rain_cells.radar_error import RadarError
from rainfield.numerics.rain_cells.wind import WindBasis
from tests.edits import edit, sweep
from tests.mutation import RUN
from tests.showers import seen, storm_of

FUNCTIONS = [rain_cells, cell_paths, radar_readings, rain_of, log_normal, WindBasis.velocity]
FUNCTIONS += [CellProcess.log_path, CellProcess.log_fresh, CellProcess.moved]
FUNCTIONS += [CellProcess.gust_sd, CellProcess.walk_sd]
FUNCTIONS += [RadarError.standardised, RadarError.log_wet, shapes.log_rate, shapes.quadratic_form]
VARIANTS = [{}, {"elliptical": False, "eddy_length": 5.0}]


@pytest.fixture(scope="module")
def storm():
    return seen([[(2 + t, 3, 4, 1.5)] for t in range(2)], size=7)


@pytest.mark.slow
def test_no_site_is_ignored(storm):
    kinds = {}
    builds = [partial(rain_cells, storm, cells=3, **settings) for settings in VARIANTS]
    for site, mutations, (kind, _, fit) in sweep(builds, FUNCTIONS):
        kinds[site] = kind
        plain = mutations.plain_fit()
        if fit is not None and not fit["constant_data"].equals(plain["constant_data"]):
            # A filter's births and deaths are decisions, which a new value need not overturn. The
            # check shows that the filters read these values, since it moves every one of them.
            kinds[site] = "followed"
        elif kind == "followed" and not fit["kept"].equals(plain["kept"]):
            with mutations.changed(site):
                ours = forecast(fit)
            if np.array_equal(ours, forecast(plain)):
                kinds[site] = "ignored by the forecast"
    assert {site: kind for site, kind in kinds.items() if "ignored" in kind} == {}
    assert {"followed", "refused"} <= set(kinds.values())


def forecast(fit):
    return WORKFLOW.forecast(Fitted(fit), 1, 2, np.random.default_rng(0), None).radar


@pytest.mark.parametrize(
    ("function", "old", "new", "name"),
    [
        (rain_cells, "readings(rain,", "readings(10 * rain,", "radar"),
        (CellProcess.log_path, "weights[1:]", "weights[:-1]", "cells"),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                (rain_cells, 'pm.Normal("gusts",', 'pm.Laplace("gusts", 0, 1,', "gusts"),
                (rain_cells, "steps.cumsum(0)", "steps", "cells, advection"),
                (rain_cells, "process, advection,", "process, -advection,", "cells"),
                (rain_cells, "rain_of(paths, process)", "rain_of(paths, process)[::-1]", "radar"),
                (rain_cells, "active(paths).sum", "active(paths).mean", "active_cells"),
                (rain_cells, "process.error)", "type(process.error)(1, 0, 0.1))", "radar"),
                (rain_cells, "eddy_length, divergent_share)", "1.0, divergent_share)", "gusts"),
                (radar_readings, "reading > dry", "reading > 1.01 * dry", "radar"),
                (CellProcess.log_path, "self.active(before)", "before[..., 2] > -15", "cells"),
                (CellProcess.log_path, "xp.log1p(-survival) + fresh", "fresh", "cells"),
            ]
        ),
    ],
)
def test_an_edited_equation_is_refused_by_name(storm, monkeypatch, function, old, new, name):
    edit(monkeypatch, function, old, new)
    with pytest.raises(rf.RainfieldError, match=f"declaration of {name}"):
        rf.fit(rain_cells(storm, cells=3), **RUN)


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["mcmc", "nuts"])
def test_an_edited_copy_of_the_function_is_refused_by_every_sampler(storm, sampler):
    source = inspect.getsource(rain_cells).replace("readings(rain,", "readings(2 * rain,")
    names = dict(vars(inspect.getmodule(rain_cells)))
    exec(source, names)
    with pytest.raises(rf.RainfieldError, match="declaration of radar"):
        rf.fit(names["rain_cells"](storm, cells=3), sampler=sampler, **RUN)


@pytest.mark.long
def test_an_edit_to_a_shared_equation_moves_the_fit_and_the_forecast(storm, monkeypatch):
    plain = rf.fit(rain_cells(storm, cells=3), **RUN)
    forecast = rf.nowcast(plain, 1, 9)["rain_rate"].median("member")
    edit(monkeypatch, CellProcess.drift.func, "-fall *", "-100 * fall *")
    assert not rf.fit(rain_cells(storm, cells=3), **RUN)["kept"].equals(plain["kept"])
    assert rf.nowcast(plain, 1, 9)["rain_rate"].median("member").max() < forecast.max() / 10


def on_grid(metres, minutes):
    dataset = storm_of(np.ones((4, 9, 8)), minutes).dataset
    scale = metres / 1000
    return rf.Storm(dataset.assign_coords(x=scale * dataset.x, y=6e6 - scale * dataset.y))


UNCHANGED = {
    "one scan": lambda s: rain_cells(s.select(last=1)),
    "four dry pixels": lambda s: rain_cells(storm_of(np.zeros((2, 2, 2))), cells=1),
    "fine and quick": lambda s: rain_cells(on_grid(50, 1), divergent_share=0),
    "coarse and daily": lambda s: rain_cells(on_grid(25_000, 1440), elliptical=False),
    "extreme": lambda s: rain_cells(s, centre_change=1e-9, radar_relative_sd=0, eddy_length=1e4),
    "priors": lambda s: pm.do(
        rain_cells(s, width="HalfFlat()", height="Gamma(1, 1)"), {"width": 2.0}
    ),
    "gauges": lambda s: rain_cells(rf.simulate("rain-cells", scans=2, cells=2, random_seed=1)),
}


@pytest.mark.long
@pytest.mark.parametrize("case", UNCHANGED)
def test_the_check_tells_an_unchanged_declaration_from_an_edited_one(storm, monkeypatch, case):
    WORKFLOW.check_kernels(UNCHANGED[case](storm))
    edit(monkeypatch, rain_cells, "readings(rain,", "readings(1.01 * rain,")
    with pytest.raises(rf.RainfieldError, match="declaration of radar,"):
        WORKFLOW.check_kernels(UNCHANGED[case](storm))
