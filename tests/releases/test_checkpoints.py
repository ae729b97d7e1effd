"""Fits that were interrupted under an earlier release go on after an upgrade."""

import json
import pkgutil
from collections import Counter
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from pymc.step_methods.state import DataClassState
from pymc.util import RandomGeneratorState

import rainfield as rf
from tests.releases import inventory
from tests.releases.inventory import FIRST, INTERRUPTED, SECOND, SWEEPS_DONE, TUNE

CHEAPEST = "rounded-gauge"


def assert_keeps_the_saved_draws(resumed, whole):
    saved = {"chain": 0, "draw": slice(SWEEPS_DONE[0] - TUNE)}
    for name, draws in whole["posterior"].data_vars.items():
        np.testing.assert_array_equal(resumed["posterior"][name][saved], draws[saved], name)


def assert_unbroken(resumed, whole):
    assert_keeps_the_saved_draws(resumed, whole)
    for group in ("posterior", "kept", "summary", "log_likelihood"):
        for name, values in whole[group].data_vars.items() if group in whole else ():
            # Another processor rounds differently.
            np.testing.assert_allclose(resumed[group][name], values, 1e-3, 1e-3, err_msg=name)


@pytest.mark.long
@pytest.mark.parametrize("name", INTERRUPTED)
def test_resuming_gives_the_draws_of_the_unbroken_run(release, name):
    whole = release.open(name)
    Path(f"{name}.checkpoint").rename("fit.nc.checkpoint")
    result = inventory.run(*release.fit_command(name, "fit.nc"), "--resume")
    assert "afresh" not in result.stderr
    resumed = rf.open_fit("fit.nc")
    if (release, name) != (SECOND, "spectral-exact"):
        assert_unbroken(resumed, whole)
        return
    # The gauges' chain takes another path on another processor, even under release 2 itself. The
    # radar's chain does not depend on it.
    assert_keeps_the_saved_draws(resumed, whole)
    layers = [v for v in whole["posterior"].data_vars if v.startswith(("cell_", "envelope_"))]
    for variable in ("mean", "radar_sd", *layers):
        ours, theirs = (fit["posterior"][variable] for fit in (resumed, whole))
        np.testing.assert_allclose(ours, theirs, 1e-3, 1e-3, err_msg=variable)
    assert np.isfinite(resumed["posterior"]["lag"]).all()


@pytest.fixture
def whole():
    """The unbroken run, beside a checkpoint that names the installed versions."""
    fit = FIRST.open(CHEAPEST)
    rewrite("versions", lambda versions: {name: version(name) for name in versions})
    return fit


def rewrite(key, change):
    path = Path(f"{CHEAPEST}.checkpoint/run.json")
    run = json.loads(path.read_text())
    path.write_text(json.dumps(run | {key: json.dumps(change(json.loads(run[key])))}))


def resume():
    model = rf.models.rounded_gauge(rf.open_storm(FIRST.storm))
    run = {"draws": inventory.DRAWS, "tune": TUNE, "cores": 1, "progressbar": False}
    return rf.fit(model, **run, checkpoint=f"{CHEAPEST}.checkpoint", resume=True)


def test_other_versions_get_a_warning(whole):
    rewrite("versions", lambda versions: versions | {"rainfield": "0.0.1", "numpy": "1.0"})
    with pytest.warns(UserWarning, match="another version of rainfield, numpy"):
        assert_unbroken(resume(), whole)


@pytest.mark.filterwarnings("error:.*another version")
def test_settings_that_came_after_the_checkpoint_are_no_difference(whole):
    rewrite("settings", lambda settings: {k: v for k, v in settings.items() if k != "dry_depth"})
    rewrite("sampler_options", lambda options: {})
    assert_unbroken(resume(), whole)


@pytest.mark.parametrize(
    ("key", "name"),
    [("settings", "dry_depth"), ("settings", "unheard"), ("sampler_options", "sweeps")],
)
def test_a_saved_setting_that_differs_is_refused_by_name(whole, key, name):
    rewrite(key, lambda saved: saved | {name: 7})
    with pytest.raises(rf.RainfieldError, match=rf"differs.*its {key} \({name}\)\."):
        resume()


def test_a_state_with_other_fields_gets_a_message(whole):
    path = Path(f"{CHEAPEST}.checkpoint/chain-0.npz")
    with np.load(path) as file:
        arrays = dict(file)
    layout = json.loads(arrays["layout"].tobytes())
    layout[1]["steps"][1]["unheard"] = 1
    np.savez(path, **arrays | {"layout": np.frombuffer(json.dumps(layout).encode(), np.uint8)})
    with pytest.raises(rf.RainfieldError, match=r"unheard.*versions that started it"):
        resume()


def test_no_two_state_classes_share_a_name():
    """A checkpoint finds them by their bare names."""
    for package in (rf.samplers, rf.models):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            import_module(module.name)
    classes = [RandomGeneratorState, DataClassState]
    for known in classes:
        classes.extend(known.__subclasses__())
    counts = Counter(known.__name__ for known in set(classes))
    assert "ExactState" in counts and [name for name, n in counts.items() if n > 1] == []
