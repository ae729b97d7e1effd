"""Figures as pictures inside a page, cut into their panels so that they fit any screen."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from rainfield.errors import RainfieldError
from rainfield.report import style

_DPI = 180


@dataclass(frozen=True)
class Picture:
    """One panel, as a data URL."""

    title: str
    url: str
    width: int
    height: int


@dataclass(frozen=True)
class Exhibit:
    """The panels of a plot, or the reason why there is no such plot."""

    pictures: list[Picture] = field(default_factory=list)
    absent: str = ""


@style.styled
def exhibit(plot: Callable[..., Figure], *arguments: Any, dpi: int = _DPI) -> Exhibit:
    """Make a plot and cut it up. A plot that refuses its input gives its reason instead."""
    with warnings.catch_warnings():
        # The page has every name as text too, which the browser can show in any script.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        try:
            return Exhibit(cut_up(plot(*arguments), dpi=dpi))
        except RainfieldError as error:
            return Exhibit(absent=str(error))


def cut_up(figure: Figure, mode: str = "RGB", dpi: int = _DPI) -> list[Picture]:
    """Each subfigure as a picture in this mode of Pillow's."""
    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    whole = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert(mode)
    pictures = []
    for panel in figure.subfigs:
        left, bottom, right, top = (round(edge) for edge in panel.bbox.extents)
        right = min(right, whole.width)
        top = min(top, whole.height)
        image = whole.crop((left, whole.height - top, right, whole.height - bottom))
        pictures.append(Picture(panel.axes[0].get_title(), data_url(image), *image.size))
    return pictures


def data_url(image: Image.Image) -> str:
    """A PNG that stands in a page's own text."""
    file = io.BytesIO()
    image.save(file, "png")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
