"""The padded grid of a periodic field. The padding follows the storm's last row and column."""

from scipy import fft

from rainfield import checks
from rainfield.data.storm import Storm

type Padding = int | tuple[int, int]
"""The unobserved cells along both axes; or the rows, and then the columns."""


def padded_shape(storm: Storm, padding: Padding) -> tuple[int, int]:
    """The field's rows and columns."""
    is_pair = isinstance(padding, tuple) and len(padding) == 2
    more_rows, more_columns = padding if is_pair else (padding, padding)  # type: ignore[misc]
    _, rows, columns = storm.shape
    rows += checks.whole("padding", more_rows)
    columns += checks.whole("padding", more_columns)
    return rows, columns


def quick_padding(storm: Storm, least: int) -> tuple[int, int]:
    """Any padding, grown to the next sizes that an FFT is quick at."""
    if not checks.whole("padding", least):
        return 0, 0
    _, rows, columns = storm.shape
    more_rows = fft.next_fast_len(rows + least, real=True) - rows
    more_columns = fft.next_fast_len(columns + least, real=True) - columns
    return more_rows, more_columns
