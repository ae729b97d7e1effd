"""The arguments of the field and of its instruments, in the draws that a fit kept.

Each is the variable of its own name. But release 2 also fitted declarations edited to make one an
expression, and kept its draws as `declared_persistence` and so on. Such fits still predict.
"""

from collections.abc import Mapping
from typing import Any

PREFIX = "declared_"


def as_declared(draws: Mapping[Any, Any]) -> dict[str, Any]:
    """One draw's variables, or many draws', with each argument under its own name."""
    derived = {name.removeprefix(PREFIX): draws[name] for name in derived_names(draws)}
    return {**draws, "gauge_bias": 0.0, **derived}


def derived_names(draws: Mapping[Any, Any]) -> list[str]:
    """The names under which arguments that are expressions were kept."""
    return [name for name in draws if name.startswith(PREFIX)]
