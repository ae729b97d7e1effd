"""Every public name has a docstring. A function's lists its arguments, and its example runs."""

import doctest
import inspect

import pytest
from numpydoc.docscrape import NumpyDocString

import rainfield as rf

MODULES = (rf, rf.models, rf.distributions, rf.samplers, rf.evaluation, rf.report)
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC |= {f"Storm.{k}": getattr(rf.Storm, k) for k in vars(rf.Storm) if not k.startswith("_")}
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isroutine(thing)]
CLASSES = ["Storm", *rf.samplers.__all__, *set(rf.distributions.__all__) - {"Layer"}]
METHODS = {
    f"{name}.{key}": method
    for module in (rf.models, rf.evaluation)
    for name in module.__all__
    if inspect.isclass(PUBLIC[name])
    for part in (PUBLIC[name].__mro__ if name == "Workflow" else [PUBLIC[name]])
    for key, method in vars(part).items()
    if inspect.isfunction(method) and key == method.__name__ and not key.startswith("_")
}


def listed_in(sections):
    return {word.strip(" *") for entry in sections["Parameters"] for word in entry.name.split(",")}


def test_every_public_name_is_documented():
    assert [name for name, thing in PUBLIC.items() if not thing.__doc__] == []


@pytest.mark.parametrize("name", sorted(FUNCTIONS + CLASSES))
def test_a_docstring_has_every_argument_the_result_and_an_example(name):
    thing = PUBLIC[name]
    sections = NumpyDocString(inspect.getdoc(thing))
    called = thing.__init__ if name in rf.samplers.__all__ else getattr(thing, "dist", thing)
    signature = inspect.signature(called)
    taken = set(signature.parameters) - {"self", "_", "ignored"}
    assert listed_in(sections) == taken
    if name in FUNCTIONS:
        assert bool(sections["Returns"]) == (signature.return_annotation not in (None, "None"))
    assert name.split(".")[-1] in " ".join(sections["Examples"])


@pytest.mark.parametrize("name", METHODS)
def test_a_methods_docstring_has_every_argument_and_the_result(name):
    sections = NumpyDocString(inspect.getdoc(METHODS[name]))
    assert listed_in(sections) == set(inspect.signature(METHODS[name]).parameters) - {"self"}
    returns = inspect.signature(METHODS[name]).return_annotation not in (None, "None")
    assert bool(sections["Returns"] or sections["Yields"]) == returns


@pytest.mark.examples
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [k for k, v in PUBLIC.items() if ">>>" in (v.__doc__ or "")])
def test_an_example_runs_and_prints_what_it_says(name, short_runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rainfield.modelling.registry._REGISTERED", {})
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed
