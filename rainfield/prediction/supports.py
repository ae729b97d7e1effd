"""Where rain is reported: in every grid cell, in the cells of points, or over catchments."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from rainfield.data.storm import Storm
from rainfield.io.geometry.earth import grid_of
from rainfield.io.geometry.points import Points, read_points


@dataclass(frozen=True, eq=False)
class Support:
    """A linear map from fields to the places that a user asked for."""

    prefix: str
    """What the names of its variables start with."""
    sizes: Mapping[str, int]
    take: Callable[[np.ndarray], np.ndarray]
    """From (..., y, x) to (..., *shape)."""
    where: str = ""
    """What the descriptions of its variables end with."""
    coords: Mapping[str, Any] = field(default_factory=dict)
    matrix: Any = None
    """The same map as a sparse matrix (place, cell), unless the places are the cells."""
    polygons: Any = None
    """The places' outlines in the grid's metres, if they were given as such."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one time's values."""
        return tuple(self.sizes.values())


def every_cell(storm: Storm) -> Support:
    """The grid itself."""
    return Support("", {"y": storm.y.size, "x": storm.x.size}, lambda rain: rain)


def at_points(points: Points, storm: Storm) -> Support:
    """The cells that hold named points."""
    table = read_points(points, grid_of(storm.dataset))
    rows, columns = storm.cells(table["x"], table["y"])
    coords = {f"point_{k}": ("point", table[k].to_numpy(), {"units": "m"}) for k in "xy"}
    cells = rows * storm.x.size + columns
    size = storm.y.size * storm.x.size
    matrix = sparse.csr_array((np.ones(len(table)), (range(len(table)), cells)), (len(table), size))
    return Support(
        "point_",
        {"point": len(table)},
        lambda rain: rain[..., rows, columns],
        " in the point's grid cell",
        {"point": table.index.to_numpy(str), **coords},
        matrix,
    )
