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


def radar_readings(storm: Storm) -> Observed:
    """Those of a storm, which must have some."""
    require_radar(storm)
    radar = storm.radar.values
    seen = np.nonzero(np.isfinite(radar))
    cells = tuple(map(pt.as_tensor, seen))
    return Observed(cells, radar[seen], {"radar_reading": range(seen[0].size)})


def field_coords(storm: Storm, padding: int, quick: bool = False) -> dict[str, Any]:
    """The field's scans, rows and columns. The padding follows the storm's last row and column.

    With `quick`, any padding grows to the next size that an FFT is quick at.
    """
    rows, columns = (size + checks.whole("padding", padding) for size in storm.shape[1:])
    if quick and padding:
        rows, columns = (fft.next_fast_len(size, real=True) for size in (rows, columns))
    return {"time": storm.time, "row": range(rows), "column": range(columns)}
