"""Reversible jumps (Green, 1995) that fill and empty the slots of one scan.

The target is the scan's likelihood times the `SlotPrior` odds of every present cell. Each kind of
birth is undone by a death of the same kind:

    PRIOR     a cell from the slot's prior
    RESIDUAL  a cell where the scan has rain that the field lacks
    CARVED    a cell from the slot's prior, taken out of a cell that it overlaps
    SPLIT     a cell like a part of another, taken out of that one

The last two keep the pair's moments, so they hardly change the field, and their deaths are merges.
"""

import math

import numpy as np
from numba import njit

from rainfield.numerics.rain_cells.merging import combined, likeness, log_jacobian
from rainfield.numerics.rain_cells.pixels import Canvas, Pixels, propose, settle
from rainfield.numerics.rain_cells.process import EMPTY
from rainfield.numerics.rain_cells.shapes import HEIGHT, WIDTH
from rainfield.numerics.rain_cells.slot_prior import (
    SlotPrior,
    draw_cell,
    log_normal_of,
    log_odds,
    total_odds,
)

PRIOR, RESIDUAL, CARVED, SPLIT = range(4)
UNIFORMS = 5
"""The uniform numbers that one jump takes, beside a standard normal one for each property."""
_LARGEST_RESIDUAL = 5.0
_LEAST_PULL = 1e-2


@njit(cache=True, error_model="numpy")
def jump(
    cells: np.ndarray,
    canvas: Canvas,
    pixels: Pixels,
    prior: SlotPrior,
    kinds: np.ndarray,
    slots: np.ndarray,
    luck: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Try a jump of each kind in each slot, in turn and in place."""
    for n in range(kinds.size):
        if kinds[n] < CARVED:
            _plain(cells, canvas, pixels, prior, kinds[n], slots[n], luck[n], noise[n])
        else:
            _paired(cells, canvas, pixels, prior, kinds[n], slots[n], luck[n], noise[n])


@njit(cache=True, error_model="numpy")
def swap(cells: np.ndarray, prior: SlotPrior, pairs: np.ndarray, luck: np.ndarray) -> None:
    """Metropolis on exchanging what two slots hold, which leaves the field as it is."""
    for n in range(len(pairs)):
        a = pairs[n, 0]
        b = pairs[n, 1]
        gain = 0.0
        for here, there in ((a, b), (b, a)):
            if _present(cells[here]):
                gain += log_odds(prior, there, cells[here]) - log_odds(prior, here, cells[here])
        if math.log(luck[n]) < gain:
            for p in range(cells.shape[1]):
                cells[a, p], cells[b, p] = cells[b, p], cells[a, p]


@njit(cache=True, error_model="numpy")
def _plain(
    cells: np.ndarray,
    canvas: Canvas,
    pixels: Pixels,
    prior: SlotPrior,
    kind: int,
    slot: int,
    luck: np.ndarray,
    noise: np.ndarray,
) -> None:
    """A birth or death that leaves the other cells alone."""
    cell = cells[slot]
    dying = _present(cells[slot])
    if dying:
        propose(canvas, pixels, cell, -1.0)
    if kind == PRIOR:
        if not dying:
            cell = draw_cell(prior, slot, luck[1], noise)
        ratio = math.log(total_odds(prior, slot))
    else:
        pulls = _pulls(canvas, pixels)
        if not dying:
            cell = _draw_at_residual(canvas, pixels, prior, _pick(pulls, luck[1]), luck, noise)
        ratio = log_odds(prior, slot, cell) - _log_at_residual(canvas, pixels, prior, pulls, cell)
    if not dying:
        propose(canvas, pixels, cell, 1.0)
    if settle(canvas, pixels, (-ratio if dying else ratio) - math.log(luck[0])):
        _put(cells, slot, cell, dying, prior)


@njit(cache=True, error_model="numpy")
def _paired(
    cells: np.ndarray,
    canvas: Canvas,
    pixels: Pixels,
    prior: SlotPrior,
    kind: int,
    slot: int,
    luck: np.ndarray,
    noise: np.ndarray,
) -> None:
    """A split of a `whole` partner into the `rest` and the slot's `cell`, or their merge."""
    cell = cells[slot]
    dying = _present(cells[slot])
    others = np.zeros(len(cells))
    for n in range(len(cells)):
        others[n] = n != slot and _present(cells[n])
    count = _sum(others)
    partner = -1
    if count == 0:
        return
    if not dying and kind == SPLIT:
        partner = _pick(others, luck[1])
        mean, sd = _part_of(cells[partner])
        cell = mean + sd * noise
    elif not dying:
        cell = draw_cell(prior, slot, luck[1], noise)
    for n in range(len(cells)):
        if others[n]:
            others[n] = likeness(cell, cells[n])
    if partner < 0:
        partner = _pick(others, luck[2])
    if not others[partner] > 0:
        return
    changed = combined(cells[partner], cell, 1.0 if dying else -1.0)
    if not _present(changed):
        return
    whole, rest = (changed, cells[partner]) if dying else (cells[partner], changed)

    # The log of the split's Metropolis-Hastings ratio, without the likelihood.
    others[partner] = 0.0
    rivals = _sum(others)
    ratio = log_odds(prior, partner, rest) - log_odds(prior, partner, whole)
    ratio += log_jacobian(whole) - log_jacobian(rest) - math.log1p(rivals / likeness(cell, rest))
    if kind == SPLIT:
        mean, sd = _part_of(whole)
        ratio += log_odds(prior, slot, cell) - log_normal_of(cell, mean, sd) + math.log(count)
    else:
        ratio += math.log(total_odds(prior, slot)) + math.log1p(rivals / likeness(cell, whole))

    propose(canvas, pixels, cell, -1.0 if dying else 1.0)
    propose(canvas, pixels, cells[partner], -1.0)
    propose(canvas, pixels, changed, 1.0)
    if settle(canvas, pixels, (-ratio if dying else ratio) - math.log(luck[0])):
        _put(cells, partner, changed, False, prior)
        _put(cells, slot, cell, dying, prior)


@njit(cache=True, error_model="numpy")
def _part_of(whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of a cell that is proposed to split off: lower and a little narrower."""
    mean = whole.copy()
    sd = np.full(whole.size, 0.35)
    mean[HEIGHT] = whole[HEIGHT] - 0.8
    sd[HEIGHT] = 0.55
    mean[WIDTH] = whole[WIDTH] - 0.25
    sd[WIDTH] = 0.22
    sd[0] = sd[1] = 0.65 * math.exp(whole[WIDTH])
    return mean, sd


@njit(cache=True, error_model="numpy")
def _pulls(canvas: Canvas, pixels: Pixels) -> np.ndarray:
    """Each pixel's weight as the centre of a birth, by the rain that the changed field lacks."""
    rain = canvas.field.ravel()
    change = canvas.change.ravel()
    readings = pixels.readings.ravel()
    pulls = np.empty(rain.size)
    for n in range(rain.size):
        lack = max(readings[n] - rain[n] - change[n], 0.0)
        residual = min(
            lack / (pixels.sd + pixels.bend * (readings[n] - lack / 2)), _LARGEST_RESIDUAL
        )
        pulls[n] = residual**4 + _LEAST_PULL
    return pulls


@njit(cache=True, error_model="numpy")
def _at_residual(
    canvas: Canvas, pixels: Pixels, prior: SlotPrior, row: int, column: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of a narrow newborn that is about as high as one pixel's residual."""
    rain = max(canvas.field[row, column] + canvas.change[row, column], 0.0)
    lack = max(pixels.readings[row, column] - rain, pixels.sd + pixels.bend * rain)
    mean = prior.birth_mean.copy()
    sd = prior.birth_sd.copy()
    mean[HEIGHT] = math.log(lack) - 0.4
    sd[HEIGHT] = 0.5
    mean[WIDTH] = mean[WIDTH] - 1.3 * sd[WIDTH]
    sd[WIDTH] = 0.8 * sd[WIDTH]
    return mean, sd


@njit(cache=True, error_model="numpy")
def _draw_at_residual(
    canvas: Canvas, pixels: Pixels, prior: SlotPrior, at: int, luck: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    y, x = pixels.y, pixels.x
    row, column = at // x.size, at % x.size
    mean, sd = _at_residual(canvas, pixels, prior, row, column)
    cell = mean + sd * noise
    cell[0] = x[column] + (luck[3] - 0.5) * (x[1] - x[0])
    cell[1] = y[row] + (luck[4] - 0.5) * (y[1] - y[0])
    return cell


@njit(cache=True, error_model="numpy")
def _log_at_residual(
    canvas: Canvas, pixels: Pixels, prior: SlotPrior, pulls: np.ndarray, cell: np.ndarray
) -> float:
    """The log density of `_draw_at_residual`."""
    y, x = pixels.y, pixels.x
    dy, dx = y[1] - y[0], x[1] - x[0]
    row, column = math.floor((cell[1] - y[0]) / dy + 0.5), math.floor((cell[0] - x[0]) / dx + 0.5)
    if not (0 <= row < y.size and 0 <= column < x.size):
        return -math.inf
    mean, sd = _at_residual(canvas, pixels, prior, row, column)
    place = pulls[row * x.size + column] / (_sum(pulls) * dy * dx)
    return math.log(place) + log_normal_of(cell[HEIGHT:], mean[HEIGHT:], sd[HEIGHT:])


@njit(cache=True, error_model="numpy")
def _present(cell: np.ndarray) -> bool:
    return cell[HEIGHT] > EMPTY / 2


@njit(cache=True, error_model="numpy")
def _put(cells: np.ndarray, slot: int, cell: np.ndarray, empty: bool, prior: SlotPrior) -> None:
    for p in range(cell.size):
        cells[slot, p] = prior.birth_mean[p] if empty else cell[p]
    if empty:
        cells[slot, HEIGHT] = EMPTY


@njit(cache=True, error_model="numpy")
def _sum(weights: np.ndarray) -> float:
    total = 0.0
    for weight in weights:
        total += weight
    return total


@njit(cache=True, error_model="numpy")
def _pick(weights: np.ndarray, luck: float) -> int:
    """An index with chances in proportion to `weights`; the last if they are all zero."""
    left = luck * _sum(weights)
    for n in range(weights.size):
        left -= weights[n]
        if left < 0:
            return n
    return weights.size - 1
