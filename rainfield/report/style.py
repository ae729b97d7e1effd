"""The look that all plots share: equal panels, and colours that need no colour vision."""

import functools
import io
import textwrap
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, StrMethodFormatter

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, PINK, RED, SKY = PALETTE = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#d55e00",
    "#56b4e9",
)
INK = "#1f2933"
GREY = "#7b8590"
PURPLE = "#54278f"
RATE = "Rain rate (mm/h)"
COLUMNS = 3
_PANEL_INCHES = 3.5

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.color": INK,
    # A station may be called "$5 bridge $".
    "text.parse_math": False,
    "text.usetex": False,
    "timezone": "UTC",
    "figure.facecolor": "white",
    "axes.facecolor": "white",
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.edgecolor": "none",
    "legend.handlelength": 1.4,
    "lines.linewidth": 1.4,
    "figure.constrained_layout.w_pad": 0.08,
    "figure.constrained_layout.h_pad": 0.06,
}


class Plot(Figure):
    """A figure that a notebook shows although pyplot does not hold on to it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def styled[**P, R](plot: Callable[P, R]) -> Callable[P, R]:
    """Make a plot in rainfield's style, and leave matplotlib's own settings as they were."""

    @functools.wraps(plot)
    def draw(*args: P.args, **kwargs: P.kwargs) -> R:
        with mpl.rc_context(_STYLE):
            return plot(*args, **kwargs)

    return draw


def panels(count: int, height: float = 2.8) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each `height` inches tall.

    Each is a subfigure that makes sense alone, so that the report can cut the figure up and fit
    the pieces to any screen.
    """
    rows = -(-count // COLUMNS)
    columns = min(count, COLUMNS)
    figure = Plot((_PANEL_INCHES * columns, height * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subfigure(grid[i]).add_subplot() for i in range(count)]


def short(name: object, width: int = 34) -> str:
    """A name on one line that fits a panel. Its end is kept, since that often tells names apart."""
    text = " ".join(str(name).split())
    return text if len(text) <= width else f"{text[: width - 13]}…{text[-12:]}"


def say(axes: Axes, sentence: str) -> None:
    """Write why a panel is empty in its middle."""
    text = textwrap.fill(sentence, 32)
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)


def band(
    axes: Axes, x: Any, draws: np.ndarray, label: str | None = None, colour: str = BLUE
) -> None:
    """The mean of `draws[sample, x]` as a line, in its 90 % interval."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    interval(axes, x, low, draws.mean(0), high, label, colour)


def interval(
    axes: Axes, x: Any, low: Any, mean: Any, high: Any, label: str | None, colour: str = BLUE
) -> None:
    """A line in a shaded band, or a dot on a bar if there is only one value."""
    if len(x) == 1:
        axes.vlines(x, low, high, colour, lw=6, alpha=0.25)
    else:
        axes.fill_between(x, low, high, color=colour, alpha=0.22, lw=0)
    axes.plot(x, mean, "o" if len(x) == 1 else "-", color=colour, label=label)


def time_axis(axes: Axes, time: np.ndarray, ticks: int = 3) -> None:
    """Label the x axis with clock times, and make it span `time`."""
    margin = max((time[-1] - time[0]) / 50, np.timedelta64(3, "m"))
    axes.set_xlim(time[0] - margin, time[-1] + margin)
    locator = AutoDateLocator("UTC", minticks=ticks - 1, maxticks=2 * ticks)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, "UTC", show_offset=False))
    axes.set_xlabel("Time (UTC)")


def root_scale(axes: Axes, which: str, top: float) -> None:
    """Give the axes named in `which` a square-root scale, so that light rain shows beside heavy."""
    top = 1.08 * max(top, 1)
    ticks = [0.0]
    for tick in np.outer(10.0 ** np.arange(-1, 6), [1, 2, 5]).ravel():
        if tick <= top and np.sqrt(tick) - np.sqrt(ticks[-1]) > np.sqrt(top) / 10:
            ticks.append(float(tick))
    scale = (lambda v: np.sign(v) * np.sqrt(np.abs(v)), lambda v: v * np.abs(v))
    for name in which:
        getattr(axes, f"set_{name}scale")("function", functions=scale)
        getattr(axes, f"set_{name}lim")(-top / 1500, top)
        axis = getattr(axes, f"{name}axis")
        axis.set_major_locator(FixedLocator(ticks))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))


def largest(*arrays: Any) -> float:
    """The largest finite value in any of the arrays, or zero if none is larger."""
    return max(float(np.max(a, initial=0, where=np.isfinite(a))) for a in map(np.asarray, arrays))


def diagonal(axes: Axes) -> None:
    """The line on which x and y agree."""
    ends = [0, axes.get_xlim()[1]]
    axes.plot(ends, ends, "--", c=GREY, lw=1, zorder=3)
