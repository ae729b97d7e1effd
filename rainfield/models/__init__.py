"""The models. Each function takes a Storm and returns a `pm.Model`."""

from importlib import import_module
from typing import Any

from rainfield.errors import unknown

_NAMES = (
    "advection-diffusion",
    "spectral",
    "rounded-gauge",
    "kriged-kalman",
    "car-shift",
    "rain-cells",
)


def family_named(name: str) -> Any:
    """The model of this name, with its samplers and predictions."""
    name = str(name).replace("_", "-")
    if name not in _NAMES:
        raise unknown("model", name, _NAMES)
    module = name.replace("-", "_")
    family = import_module(f"rainfield.models.{module}").FAMILY
    globals()[module] = family.build
    return family


def __getattr__(name: str) -> Any:
    if name.replace("_", "-") in _NAMES:
        return family_named(name).build
    raise AttributeError(name)
