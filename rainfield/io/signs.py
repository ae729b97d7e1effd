"""Signs that a storm was read wrongly, or that an instrument is at fault."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rainfield.data.storm import Storm
from rainfield.errors import some
from rainfield.io.remarks import count, span
from rainfield.io.units import EXTREME_RATE, HOUR

_LONGEST_LAG = 3 * HOUR
_FEWEST_WET_PAIRS = 10
_CLEAR_CORRELATION = 0.4
_CLEAR_GAIN = 0.1
# Somewhat under ten, since the radar's own bias may hide part of a slipped decimal point.
_FAR_APART = 7.0
_MEASURABLE_MM = 1.0
_MANY_GAPS = 0.25
_STEADY_RATE = 2.0
_STEADY_SCANS = 6
_ABOVE_SURROUNDINGS = 10.0


def warning_signs(storm: Storm, shift: pd.Timedelta = 0 * HOUR) -> list[str]:
    """What looks wrong, each with a remedy. The gauges have been moved by `shift` already."""
    signs = [*_clutter(storm), *_coverage(storm.radar.values)]
    if storm.gauge.size:
        rows, columns = storm.gauge_cells
        radar = storm.radar.values[:, rows, columns].astype(float)
        gauge = storm.gauge.values
        signs += [*_lag(storm, radar, gauge, shift), *_totals(storm, radar, gauge)]
    return signs


def _coverage(radar: np.ndarray) -> Iterator[str]:
    if np.isnan(radar).all():
        yield "Every radar value is missing. Check --box and --variable."
    elif not (radar > 0).any():
        yield "The radar shows no rain at all. Check --box, the period and --units."
    elif not (radar == 0).any() and (radar < 0.01).any():
        yield (
            f"The radar is never exactly dry: its least rate is {np.nanmin(radar):.2g} mm/h. Set a "
            "threshold, as --dry-below 0.01."
        )
    elif not (radar == 0).any() and (gaps := np.isnan(radar).mean((1, 2)).min()) > _MANY_GAPS:
        yield (
            f"The radar is never dry, and {gaps:.0%} or more of each scan is missing. If its fill "
            "value means no echo, set --dry fill."
        )


def _clutter(storm: Storm) -> Iterator[str]:
    radar = storm.radar.values

    def place(row: int, column: int) -> str:
        return f"x {storm.x[column]:.0f}, y {storm.y[row]:.0f} m"

    if extreme := int(np.count_nonzero(radar > EXTREME_RATE)):
        _, row, column = np.unravel_index(np.nanargmax(radar), radar.shape)
        yield (
            f"Likely clutter or hail: {count(extreme, 'radar value')} above {EXTREME_RATE:g} mm/h, "
            f"up to {np.nanmax(radar):,.0f} at {place(int(row), int(column))}. --max-rate sets "
            "such values to missing."
        )
    seen = np.isfinite(radar).sum(0)
    steady = (seen >= _STEADY_SCANS) & ((radar >= _STEADY_RATE).sum(0) >= 0.9 * seen)
    if not steady.any():
        return
    mean = np.where(seen > 0, np.nansum(radar, 0) / np.maximum(seen, 1), np.nan)
    around = np.lib.stride_tricks.sliding_window_view(
        np.pad(mean, 3, constant_values=np.nan), (7, 7)
    )
    alone = mean[steady] > _ABOVE_SURROUNDINGS * np.nanmedian(around[steady], axis=(1, 2))
    if alone.any():
        yield (
            f"Likely clutter: an echo stands still in {count(int(alone.sum()), 'cell')}, far "
            f"above its surroundings, as at {place(*np.argwhere(steady)[alone][0])}. Avoid it with "
            "--box, or remove it with --max-rate."
        )


def _correlation(radar: np.ndarray, gauge: np.ndarray, lag: int) -> float:
    """Of the log1p rates, with the gauges moved `lag` scans earlier."""
    scans = len(radar)
    pairs = np.array(
        [radar[max(0, -lag) : scans - max(0, lag)], gauge[max(0, lag) : scans - max(0, -lag)]]
    )
    pairs = np.log1p(pairs[:, np.isfinite(pairs).all(0)])
    if (pairs > 0).sum(1).min() < _FEWEST_WET_PAIRS or not np.ptp(pairs, axis=1).all():
        return 0.0
    return float(np.corrcoef(pairs)[0, 1])


def _lag(storm: Storm, radar: np.ndarray, gauge: np.ndarray, shift: pd.Timedelta) -> Iterator[str]:
    reach = min(len(radar) // 2, max(1, _LONGEST_LAG // storm.interval))
    found = {lag: _correlation(radar, gauge, lag) for lag in range(-reach, reach + 1)}
    best = max(found, key=lambda lag: found[lag])
    # The best of many lags is high by chance where there are few readings.
    chance = 3 / max(1, int((gauge > 0).sum())) ** 0.5
    if found[best] >= max(_CLEAR_CORRELATION, chance) and found[best] - found[0] >= _CLEAR_GAIN:
        yield (
            f"Radar and gauges agree best at a lag of {count(abs(best), 'scan')}: their "
            f"correlation is {found[0]:.2f} as given, and {found[best]:.2f} with the gauges "
            f"{span(abs(best) * storm.interval)} {'earlier' if best > 0 else 'later'}. Check "
            "--timezone and --gauge-label, or move them with --shift-gauges "
            f"{span(shift - best * storm.interval)}."
        )


def _totals(storm: Storm, radar: np.ndarray, gauge: np.ndarray) -> Iterator[str]:
    both = np.isfinite(radar + gauge)
    above, below = (np.where(both, v, 0).sum(0) * (storm.interval / HOUR) for v in (radar, gauge))
    low, high = sorted((above.sum(), below.sum()))
    if high >= _MEASURABLE_MM and high > _FAR_APART * low:
        factor = f"a factor of {high / low:.3g}" if low else "far"
        yield (
            f"The totals are {factor} apart: {below.mean():.3g} mm in the average gauge, and "
            f"{above.mean():.3g} mm in the radar above it. Check --units, --gauge-units and "
            "--gauge-interval, whether they are --running-totals, and their --timezone."
        )
    # The other gauges show how much of the radar's rain a working gauge would have caught.
    dry = ~(gauge > 0).any(0)
    catch = below.sum() / above[~dry].sum() if above[~dry].sum() else 1.0
    lasting = (both & (radar > 0)).sum(0) >= min(3, len(radar))
    if (stuck := dry & lasting & (above * min(catch, _FAR_APART) >= 2 * _MEASURABLE_MM)).any():
        ids = storm.gauge["station"].values[stuck]
        named = some(f"{i} (radar {mm:.1f} mm)" for i, mm in zip(ids, above[stuck], strict=True))
        yield f"Perhaps stuck at zero, being always dry under rain: {named}. Check or remove them."
