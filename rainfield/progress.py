"""The progress bars of all long work."""

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TimeElapsedColumn,
    TimeRemainingColumn,
)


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
