"""Code and scripts written for earlier releases go on working. Additions are free."""

import pytest

from tests.releases import inventory

QUICK = ("compare", "validate gauges", "sweep")


@pytest.fixture
def surface(release):
    return release.stored("surface")


def gone(old, new):
    return [f"{key}: {name}" for key in old for name in old[key] if name not in new.get(key, ())]


def test_every_public_name_takes_the_arguments_that_it_took(surface):
    assert inventory.breaks(surface["library"], inventory.library()) == []


def test_every_command_takes_the_arguments_and_flags_that_it_took(surface):
    assert inventory.breaks(surface["commands"], inventory.commands()) == []
    assert inventory.run("-h").stdout == inventory.run("--help").stdout


def test_every_model_has_its_samplers_settings_and_options(surface):
    assert gone(surface["settings"], inventory.settings()) == []


def test_criteria_and_diagnoses_have_their_members(surface):
    assert gone(surface["results"], inventory.results()) == []


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow)
        for n in inventory.JSON_COMMANDS
    ],
)
def test_json_has_its_keys(release, surface, name):
    assert sorted(set(surface["json"][name]) - set(inventory.json_keys(release, name))) == []


@pytest.mark.parametrize(
    ("new", "found"),
    [
        (lambda a, b=1, d=1, *, c=1, e=1: None, []),
        (lambda a=1, b=1, c=1: None, []),
        (lambda a, b=1: None, ["f: c is gone"]),
        (lambda a, d=1, b=1, *, c=1: None, ["f: b has moved"]),
        (lambda a, *, b=1, c=1: None, ["f: b has moved"]),
        (lambda a, /, b=1, *, c=1: None, ["f: a is now positional_only"]),
        (lambda a, b, *, c=1, d: None, ["f: b is now required", "f: d is now required"]),
    ],
)
def test_the_guard_tells_breaks_from_additions(new, found):
    old = {"f": inventory.arguments(lambda a, b=1, *, c=1: None)}
    assert inventory.breaks(old, {"f": inventory.arguments(new)}) == found
    assert inventory.breaks(old, {}) == ["f is gone"]
