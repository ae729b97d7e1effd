"""What rainfield raises and warns about."""

from collections.abc import Iterable
from difflib import get_close_matches


class RainfieldError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The data were accepted, but show signs of a fault or of a wrong reading."""


class ConvergenceWarning(UserWarning):
    """The draws of a fit cannot be trusted to represent the posterior."""


def unknown(kind: str, name: str, known: Iterable[str]) -> RainfieldError:
    """The error for a name that is not one of `known`, with the likeliest spelling."""
    names = list(known)
    close = get_close_matches(name, names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return RainfieldError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}.")


def some(names: Iterable[object], most: int = 5) -> str:
    """The first few of a list of names, for a message."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
