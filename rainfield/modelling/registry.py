"""The models by name: the package's own, registered ones, and those of installed packages."""

import warnings
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import cloudpickle

from rainfield.errors import RainfieldError, some, unknown
from rainfield.modelling.workflow import Workflow

GROUP = "rainfield.models"
"""The entry points that name the workflows of other packages."""
_REGISTERED: dict[str, Workflow] = {}
_RECEIVED: dict[str, bytes | str] = {}


def own_workflows() -> dict[str, Workflow]:
    """The package's own models. They are made with this package, so they are loaded by name."""
    return import_module("rainfield.models").WORKFLOWS


def register[W: Workflow | type[Workflow]](workflow: W) -> W:
    """Make a model known by its name to `fit`, `validate`, `sweep` and all that follows a fit.

    Registering a class again, as when a notebook's cell is rerun, replaces it. For the command
    line, a package names the class in the entry-point group `rainfield.models` instead.

    Parameters
    ----------
    workflow : Workflow
        A subclass of `Workflow`, or an instance of one.

    Returns
    -------
    Workflow
        The argument, so that this can decorate the class.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> @rf.models.declares("scaled-radar")
    ... def scaled_radar(storm):
    ...     radar = storm.radar.values[:, *storm.gauge_cells]
    ...     with pm.Model() as model:
    ...         pm.Normal("gauge", pm.LogNormal("factor") * radar, 1, observed=storm.gauge.values)
    ...     return model
    >>> @rf.models.register
    ... class ScaledRadar(rf.models.Workflow):
    ...     build = scaled_radar
    ...
    ...     def generated_quantities(self, model):
    ...         radar = model.declaration.storm.radar.values
    ...         return lambda values: rf.models.Draw(rain=values["factor"] * radar)
    >>> rf.fit(scaled_radar(rf.load_example()), random_seed=1).attrs["model"]
    'scaled-radar'
    """
    instance = _instance(workflow)
    name = instance.name
    origin = _origin(instance)
    own = own_workflows()
    others = [
        _origin(known)
        for known in (own.get(name), _REGISTERED.get(name))
        if known is not None and (name in own or _origin(known) != origin)
    ]
    package = origin.partition(".")[0]
    others += [e.value for e in _installed().get(name, ()) if e.module.partition(".")[0] != package]
    if others:
        raise RainfieldError(
            f"The model name {name!r} is taken by {others[0]}. Give {origin} another in declares."
        )
    _REGISTERED[name] = instance
    return workflow


def workflow_named(name: str) -> Workflow:
    """The model of this name, with its samplers and predictions."""
    name = str(name).replace("_", "-")
    if name in own_workflows():
        _warn_of_clash(name)
        return own_workflows()[name]
    if name not in _REGISTERED:
        _REGISTERED[name] = _unpacked(name) if name in _RECEIVED else _loaded(name)
    return _REGISTERED[name]


def is_known(name: str) -> bool:
    """Whether a workflow goes by this name."""
    return any(name in names for names in (own_workflows(), _REGISTERED, _RECEIVED, _installed()))


def packed() -> dict[str, bytes | str]:
    """The registered workflows, for a process that has not run the script that defines them.

    One that cannot be pickled gives the reason instead, which matters only if it is needed there.
    """
    found = dict(_RECEIVED)
    for name, workflow in _REGISTERED.items():
        try:
            found[name] = cloudpickle.dumps(workflow)
        except Exception as error:
            found[name] = str(error)
    return found


def receive(workflows: dict[str, bytes | str]) -> None:
    """Take over what `packed` gave in another process. A worker may hold older versions."""
    for name, content in workflows.items():
        if _RECEIVED.get(name) != content:
            _RECEIVED[name] = content
            if isinstance(content, bytes):
                _REGISTERED.pop(name, None)


def _unpacked(name: str) -> Workflow:
    content = _RECEIVED[name]
    if isinstance(content, str):
        raise RainfieldError(
            f"The workflow of {name} cannot be sent to another process ({content}). Use cores=1, "
            "or move it into a module."
        )
    return cloudpickle.loads(content)


def _installed() -> dict[str, list[EntryPoint]]:
    found: dict[str, list[EntryPoint]] = {}
    for entry in entry_points(group=GROUP):
        found.setdefault(entry.name.replace("_", "-"), []).append(entry)
    return found


@cache
def _warn_of_clash(name: str) -> None:
    for entry in _installed().get(name, ()):
        warnings.warn(
            f"{entry.value} is ignored, because {name!r} is the name of one of rainfield's own "
            "models. Give it another name.",
            stacklevel=3,
        )


def _loaded(name: str) -> Workflow:
    installed = _installed()
    if name not in installed:
        raise RainfieldError(
            f"{unknown('model', name, own_workflows() | _REGISTERED | installed)} A model from "
            "elsewhere, or a fit of it, needs its package installed or a call of "
            "rainfield.models.register."
        )
    entry, *rivals = installed[name]
    if rivals:
        raise RainfieldError(
            f"Several installed packages have a model called {name!r}: "
            f"{some(sorted(e.value for e in installed[name]))}. Uninstall all but one."
        )
    try:
        workflow = _instance(entry.load())
    except Exception as error:
        raise RainfieldError(
            f"The model {name!r} cannot be loaded from {entry.value} ({type(error).__name__}: "
            f"{error}). Repair or reinstall its package."
        ) from error
    if workflow.name != name:
        raise RainfieldError(
            f"The entry point {name!r} leads to {entry.value}, whose model is called "
            f"{workflow.name!r}. Give both one name."
        )
    return workflow


def _instance(workflow: Any) -> Workflow:
    kind = workflow if isinstance(workflow, type) else type(workflow)
    if not issubclass(kind, Workflow):
        raise RainfieldError(
            f"A model is registered by a subclass of rainfield.models.Workflow, not {workflow!r}."
        )
    declared = getattr(getattr(workflow, "build", None), "model_name", None)
    if declared is None:
        raise RainfieldError(
            f"{kind.__name__} needs `build`: the model's function, decorated with "
            "rainfield.models.declares."
        )
    if kind.__abstractmethods__:
        raise RainfieldError(f"{kind.__name__} needs the method {some(kind.__abstractmethods__)}.")
    instance = workflow() if isinstance(workflow, type) else workflow
    if getattr(instance, "name", None) != declared:
        raise RainfieldError(
            f"{kind.__name__} must have the name of its declaration, {declared!r}. Leave out its "
            "`name`, and set `build` in the class."
        )
    return instance


def _origin(workflow: Workflow) -> str:
    return f"{type(workflow).__module__}.{type(workflow).__qualname__}"
