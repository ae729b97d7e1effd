"""The progress bars of all long work."""

from collections.abc import Iterable, Iterator

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TimeElapsedColumn,
    TimeRemainingColumn,
)


class Aside(str):
    """A line for a `log` that is about the work, not its result: it belongs on standard error."""


def progress_bars(show: bool) -> Progress:
    """Bars on standard error, which leaves standard output to results."""
    return Progress(
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True, quiet=not show),
        refresh_per_second=2,
        disable=not show,
    )


def tracked[T](items: Iterable[T], label: str, total: int, show: bool) -> Iterator[T]:
    """The items, with a bar that counts them."""
    with progress_bars(show) as bars:
        bar = bars.add_task(label, total=total)
        for item in items:
            bars.advance(bar)
            yield item
