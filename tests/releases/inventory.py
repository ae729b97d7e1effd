"""Lists of what a file holds and of what the package offers.

`make_fixtures.py` stores them as a release gives them, and the tests take them again from the
package as it is. So nothing here may use more than the public names and the command line.
Functions unpack and write in the current folder.
"""

import dataclasses
import hashlib
import inspect
import json
import re
import shutil
import tarfile
from pathlib import Path

import click
import numpy as np
import xarray as xr
from click.testing import CliRunner

import rainfield as rf
from rainfield.cli import main

# Each stored fit's model, sampler (None for the default) and settings.
FITS = {
    "advection-diffusion": ("advection-diffusion", None, {"imputed_steps": 1}),
    "advection-diffusion-enks": ("advection-diffusion", "enks", {"imputed_steps": 1}),
    "rounded-gauge": ("rounded-gauge", None, {}),
    "kriged-kalman": ("kriged-kalman", None, {"functions": 2}),
    "car-shift": ("car-shift", None, {}),
    "rain-cells": ("rain-cells", None, {"cells": 3}),
    "spectral": ("spectral", None, {"padding": 2}),
    "spectral-exact": ("spectral", "exact", {"padding": 2}),
}
DRAWS, TUNE = 14, 10
# These were run again and interrupted, with one chain sampling and the other still tuning.
INTERRUPTED = (
    "advection-diffusion",
    "advection-diffusion-enks",
    "rounded-gauge",
    "car-shift",
    "spectral-exact",
)
SWEEPS_DONE = (TUNE + 9, TUNE - 2)

_SHORT = "--draws 14 --tune 2 --seed 1 --cores 1 --quiet"
_QUICK = f"--model rounded-gauge --set random_effect=false {_SHORT}"
_SWEEP = f"sweep storm.nc --vary dry_depth=0.02,0.03 -o sweep {_QUICK}"
JSON_COMMANDS = {
    "compare": "compare advection-diffusion.nc car-shift.nc --no-refit",
    "validate gauges": f"validate storm.nc --folds 2 {_QUICK}",
    "validate random": f"validate storm.nc --leave-out random --repeats 1 {_SHORT}",
    "validate future": f"validate storm.nc --leave-out future --origins 1 --steps 1 {_SHORT}",
    "sweep": _SWEEP,
    "sweep gauges": f"{_SWEEP} --leave-out gauges --folds 2",
}
_SPECTRAL = f"--set padding=2 --set iterations=2 {_SHORT}"
# Commands that leave a folder to go on from, which release 2 was the first to store.
JOBS = {
    "fit-in-pieces": f"fit storm.nc --model spectral --pieces -o pieces.nc {_SPECTRAL}",
    "merge-in-pieces": f"merge storm.nc --pieces --members 3 -o rain.nc {_SPECTRAL}",
    "merge-whole": f"merge storm.nc -o rain.nc {_SPECTRAL}",
    "sweep": _SWEEP,
    "watch": f"watch in --once --last 3 --steps 2 --members 2 -o out {_SPECTRAL}",
}
_WIDER = {"option": "repeated option"}
"""What a kind may become, since it takes every call that the old one took."""
_POSITIONAL = ("positional_only", "positional_or_keyword", "argument")


@dataclasses.dataclass(frozen=True)
class Release:
    """The files that one release wrote."""

    number: int
    commit: str

    def __str__(self):
        return f"release{self.number}"

    @property
    def files(self):
        return Path(__file__).resolve().parent / str(self)

    @property
    def storm(self):
        return self.files / "storm.nc"

    @property
    def later(self):
        """The two scans after the storm."""
        return self.files / "later.nc"

    def stored(self, name):
        return json.loads((self.files / f"{name}.json").read_text())

    def unpack(self, name):
        """The file of a stored fit, beside the folder NAME.checkpoint if it was interrupted too."""
        with tarfile.open(self.files / f"{name}.tar.xz") as archive:
            archive.extractall(filter="data")
        return Path(f"{name}.nc")

    def open(self, name):
        """A stored file, by the function that a user would open it with."""
        if (self.files / f"{name}.tar.xz").exists():
            return rf.open_fit(self.unpack(name))
        path = self.files / f"{name}.nc"
        if path in (self.storm, self.later):
            return xr.DataTree(rf.open_storm(path).dataset)
        return xr.DataTree(xr.load_dataset(path, decode_timedelta=False))

    def fit_command(self, name, output):
        """The command that made a stored fit."""
        model, sampler, settings = FITS[name]
        words = ["fit", self.storm, "--model", model, "-o", output]
        words += ["--sampler", sampler] if sampler else []
        words += [f"--set={key}={value}" for key, value in settings.items()]
        return [*words, *f"--draws {DRAWS} --tune {TUNE} --seed 1 --cores 1 --quiet".split()]


FIRST = Release(1, "0d60f64")
SECOND = Release(2, "35578ae")
RELEASES = (FIRST, SECOND)


def invoke(*words):
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


def run(*words):
    """A command that must succeed."""
    result = invoke(*words)
    assert result.exit_code == 0, result.output
    return result


def deliver(release, scans):
    """Put single scans of the storm where the job "watch" looks for them."""
    Path("in").mkdir(exist_ok=True)
    radar = rf.open_storm(release.storm).dataset[["radar"]].drop_attrs(deep=False)
    for scan in scans:
        radar.isel(time=[scan]).to_netcdf(f"in/{scan}.nc")


def contents(tree):
    """Every variable as `group/name` and every attribute as `owner@name`, with what it holds."""
    found = {}
    for node in tree.subtree:
        owners = {node.path: node}
        for name, variable in node.to_dataset(inherit=False).variables.items():
            path = f"{node.path.rstrip('/')}/{name}"
            owners[path] = variable
            sizes = ",".join(f"{dim}={size}" for dim, size in variable.sizes.items())
            found[path] = f"({sizes}) {_fingerprint(variable.values)}"
        for path, owner in owners.items():
            found |= {f"{path}@{k}": str(np.asarray(v).tolist()) for k, v in owner.attrs.items()}
    return found


def _fingerprint(values):
    values = values.astype("datetime64[ns]") if values.dtype.kind == "M" else values
    return hashlib.sha256(json.dumps(values.tolist()).encode()).hexdigest()[:8]


def layout(dataset):
    """A dataset's variables with their dimensions, and the names of all its attributes."""
    found = [f"@{key}" for key in dataset.attrs]
    for name, variable in dataset.variables.items():
        found += [f"{name}({','.join(variable.dims)})", *(f"{name}@{k}" for k in variable.attrs)]
    return sorted(found)


def library():
    """Every public name and class member, with its arguments if it can be called."""
    found = {}
    for module in (rf, rf.models, rf.distributions, rf.samplers, rf.evaluation, rf.report):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            if not inspect.isclass(value):
                found[path] = arguments(value)
                continue
            own = {key for base in value.__mro__ if _ours(base) for key in vars(base)}
            maker = next((key for key in ("__init__", "__new__") if key in own), None)
            found[path] = arguments(getattr(value, maker)) if maker else {}
            found |= {f"{path}.{k}": arguments(getattr(value, k, None)) for k in _members(value)}
    return found


def _ours(kind):
    return kind.__module__.partition(".")[0] == "rainfield"


def _members(kind):
    """The public members that rainfield gives a class, leaving out those inherited from PyMC."""
    names = {name for base in kind.__mro__ if _ours(base) for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def arguments(value):
    if not (inspect.isroutine(value) and callable(value)):  # a cached_property passes for a routine
        return {}
    found = {}
    given = [
        p for p in inspect.signature(value).parameters.values() if p.name not in ("self", "cls")
    ]
    for position, parameter in enumerate(given):
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind)
        required = parameter.default is parameter.empty and not stars
        found[stars or parameter.name] = _argument(parameter.kind.name.lower(), position, required)
    return found


def _argument(kind, position, required):
    return {
        "kind": kind,
        "position": position if kind in _POSITIONAL else None,
        "required": required,
    }


def commands():
    """Every command with its arguments, its flags and their choices."""
    context = click.Context(main)
    named = {f"rainfield {n}": main.get_command(context, n) for n in main.list_commands(context)}
    found = {}
    for name, command in ({"rainfield": main} | named).items():
        places = [p for p in command.params if isinstance(p, click.Argument)]
        found[name] = {p.name: _argument("argument", i, p.required) for i, p in enumerate(places)}
        for option in (p for p in command.params if p not in places):
            kind = "flag" if option.is_flag else "repeated option" if option.multiple else "option"
            for flag in option.opts + option.secondary_opts:
                found[name][flag] = _argument(kind, None, option.required)
                for choice in getattr(option.type, "choices", ()):
                    found[name][f"{flag}={choice}"] = _argument("choice", None, False)
    return found


def breaks(old, new):
    """The ways in which a call that suited the signatures `old` can fail on `new`."""
    found = [f"{name} is gone" for name in old if name not in new]
    for name in (name for name in old if name in new):
        for key, was in old[name].items():
            now = new[name].get(key)
            if now is None:
                found.append(f"{name}: {key} is gone")
            elif was["position"] not in (None, now["position"]):
                found.append(f"{name}: {key} has moved")
            elif now["kind"] not in (was["kind"], _WIDER.get(was["kind"], "positional_or_keyword")):
                found.append(f"{name}: {key} is now {now['kind']}")
        for key, now in new[name].items():
            if now["required"] and not old[name].get(key, {}).get("required"):
                found.append(f"{name}: {key} is now required")
    return found


def settings():
    """What `--set` takes for each model's simulation and for each of its samplers."""
    found, fit = {}, ["fit", FIRST.storm, "-o", "unwritten.nc", "--model"]
    for model in _offered(*fit, "unheard"):
        simulate = ["simulate", "--model", model, "-o", "unwritten.nc"]
        found[f"simulate {model}"] = _offered(*simulate, "--set", "unheard=1")
        for sampler in _offered(*fit, model, "--sampler", "unheard"):
            words = [*fit, model, "--sampler", sampler, "--set", "unheard=1"]
            found[f"fit {model} {sampler}"] = _offered(*words)
    return found


def _offered(*words):
    """The names that a command offers in place of one that it does not know."""
    message = invoke(*words).stderr
    names = re.search(r"Choose from: (.*?)\.(\s|$)", message)
    assert names, message
    return names[1].split(", ")


def results():
    """The members of results whose classes have no public name."""
    fit, of = FIRST.open("advection-diffusion"), rf.evaluation
    functions = (rf.diagnose, of.waic, of.loo, of.dic, of.pmcc)
    return {function.__name__: _members(type(function(fit))) for function in functions}


def json_keys(release, name):
    """The paths to all keys that a command prints with --json."""
    shutil.copyfile(release.storm, "storm.nc")
    for fit in ("advection-diffusion", "car-shift"):
        release.unpack(fit)
    printed = run(*JSON_COMMANDS[name].split(), "--json").stdout
    return sorted(set(_paths(json.loads(printed), "")))


def _paths(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from _paths(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from _paths(item, f"{path}[]")
