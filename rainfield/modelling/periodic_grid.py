"""A storm's readings and coordinates, for the models of a field on a padded, periodic grid."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import fft

from rainfield import checks
from rainfield.data.storm import Storm, require_radar


class Observed(NamedTuple):
    """An instrument's readings that are not missing."""

    cells: tuple[TensorVariable, ...]
    """Their scans, rows and columns. PyTensor is slow to index by plain arrays."""
    rates: np.ndarray
    coords: dict[str, Any]


def readings_of(storm: Storm) -> tuple[Observed, Observed]:
    """The radar's and the gauges'."""
    radar = storm.radar.values
    gauge = storm.gauge.values
    seen = np.nonzero(np.isfinite(radar))
    scan, station = np.nonzero(np.isfinite(gauge))
    require_radar(storm)
    rows, columns = storm.gauge_cells
    return (
        Observed(
            tuple(map(pt.as_tensor, seen)), radar[seen], {"radar_reading": range(seen[0].size)}
        ),
        Observed(
            tuple(map(pt.as_tensor, (scan, rows[station], columns[station]))),
            gauge[scan, station],
            {"gauge_reading": range(scan.size)} if scan.size else {},
        ),
    )


def field_coords(storm: Storm, padding: int, quick: bool = False) -> dict[str, Any]:
    """The field's scans, rows and columns. The padding follows the storm's last row and column.

    With `quick`, any padding grows to the next size that an FFT is quick at.
    """
    rows, columns = (size + checks.whole("padding", padding) for size in storm.shape[1:])
    if quick and padding:
        rows, columns = (fft.next_fast_len(size, real=True) for size in (rows, columns))
    return {"time": storm.time, "row": range(rows), "column": range(columns)}
