"""Checks of single arguments, with messages that name them."""

import math
import os
from numbers import Integral, Real

from rainfield.errors import RainfieldError, unknown


def whole(name: str, value: object, least: int = 0) -> int:
    """`value` as an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise RainfieldError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float from `low` to `high`, both included."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise RainfieldError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        limits = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise RainfieldError(f"{name} must be {limits}, not {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """`value` as a finite float above zero."""
    if number(name, value) <= 0:
        raise RainfieldError(f"{name} must be above zero, not {value!r}.")
    return number(name, value)


def from_environment(name: str, usual: float) -> float:
    """The number above zero in an environment variable, if that is set."""
    text = os.environ.get(name, "").strip() or usual
    try:
        return positive(name, float(text))
    except ValueError as error:
        raise RainfieldError(f"{name} must be a number above zero, not {text!r}.") from error


def flag(name: str, value: object) -> bool:
    """`value` if it is true or false."""
    if not isinstance(value, bool):
        raise RainfieldError(f"{name} must be true or false, not {value!r}.")
    return value


def choice(name: str, value: object, *options: str) -> str:
    """`value` if it is one of `options`."""
    if value not in options:
        raise unknown(name, str(value), options)
    return str(value)
