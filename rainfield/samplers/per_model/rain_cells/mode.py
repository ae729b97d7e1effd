"""The most probable cells of one scan: alignment, optimisation, births and deaths."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import gaussian_filter
from scipy.signal import correlate

from rainfield.numerics.normal import LOG_ROOT_TWO_PI
from rainfield.numerics.rain_cells.process import CellProcess, log_normal
from rainfield.numerics.rain_cells.radar_error import Scan
from rainfield.numerics.rain_cells.shapes import CENTRE, HEIGHT, WIDTH, Grid
from rainfield.samplers.per_model.rain_cells.gaussian_state import NEWBORN, GaussianState, inverse


class Effort(NamedTuple):
    """How long the optimiser goes on."""

    iterations: int
    least_gain: float
    """The gain in log density below which it stops."""


_ROUGH = Effort(8, 0.5)
"""Enough to decide on a birth or a merge."""
_FINE = Effort(40, 1e-3)
"""For the mode about which the posterior is approximated."""
_NONE = Effort(0, 0)
"""Gives the cost and the Hessian where the cells stand."""
_DAMPING_RISE = 6
"""The factor on the optimiser's damping after a step that failed."""
_DAMPING_FALL = 3
"""Its divisor after a step that succeeded."""
_MOST_DAMPING = 1e12
"""Beyond it a step is lost in rounding."""
_BIRTH_WIDTHS = (1, 2, 4, 8)
"""The scales, in pixels, at which residuals are searched for a new cell."""
_BIRTH_ROUNDS = 3
"""Searches for new cells in one scan. All cells are optimised together after each."""
_REFUSED_BIRTHS = 3
"""A search ends when so many of its candidates have proved unlikely."""
_ALIKE = 0.5
"""The cosine between two cells' fields above which one is tried in place of both."""
_TRIAL_SHARE = 0.2
"""How many cells beyond the slots may be born, to compete with the weakest old ones."""
_ALIGNMENT_READINGS = 30
"""The independent readings that a whole scan is worth when it is aligned with the one before."""
_LEAST_OVERLAP = 0.25
"""The share of the scan that a shifted forecast must cover for their correlation to count."""


class Mode(NamedTuple):
    """Where the optimiser stopped."""

    cells: np.ndarray
    cost: float
    """Minus the log posterior, without the prior's normalising constant."""
    hessian: np.ndarray
    """The Gauss-Newton Hessian of that cost."""


def assimilate(
    prior: GaussianState, scan: Scan, process: CellProcess, hours: float, birth_chance: float
) -> tuple[GaussianState, np.ndarray]:
    """The Laplace approximation after `scan`, and which of its cells are newborn.

    `prior` is a forecast over `hours`. A cell is born or dies if that is the likelier event, by
    the same approximation.
    """
    birth_odds, survival_odds = prior_log_odds(process, hours, birth_chance)

    def optimised(start: np.ndarray, effort: Effort) -> Mode:
        precision = inverse(prior.cell_covariance)
        return optimise(start, prior.cells, precision, scan, process.grid, effort)

    # Move the forecast cells onto the scan.
    old_slots = prior.slots
    start = prior.cells.copy()
    start[:, CENTRE] += _alignment(prior, scan, process, hours)
    mode = optimised(start, _ROUGH)

    # Add cells where rain is left unexplained.
    for _ in range(_BIRTH_ROUNDS):
        room = process.slots + math.ceil(_TRIAL_SHARE * process.slots) - len(mode.cells)
        newborn = _births(mode.cells, scan, process, birth_odds, room)
        if not len(newborn):
            break
        prior = prior.with_newborn(process, len(newborn))
        mode = optimised(np.vstack([mode.cells, newborn]), _ROUGH)

    # Merge cells that explain the same rain, and drop those that do not earn their place.
    odds = np.where(prior.slots == NEWBORN, birth_odds, survival_odds)
    keep, cells = _merges(mode.cells, prior, scan, process.grid, odds)
    if not keep.all():
        prior = prior.only(keep)
        odds = odds[keep]
        mode = optimised(cells[keep], _ROUGH)
    keep = _survivors(mode, prior, scan, process, odds)
    prior = prior.only(keep)
    mode = optimised(mode.cells[keep], _FINE)

    # Newborns take slots that were empty before those that have just been freed.
    born = prior.slots == NEWBORN
    slots = prior.slots.copy()
    unused = np.setdiff1d(np.arange(process.slots), old_slots)
    slots[born] = np.r_[unused, np.setdiff1d(old_slots, slots)][: born.sum()]
    return replace(prior.given_cells(mode.cells, inverse(mode.hessian)), slots=slots), born


def prior_log_odds(process: CellProcess, hours: float, birth_chance: float) -> tuple[float, float]:
    """Of a birth in a slot, and of its cell's survival, each against the slot's being empty."""
    survival = process.survival(hours)
    birth_odds = birth_chance / (1 - birth_chance)
    survival_odds = survival / ((1 - survival) * (1 - birth_chance))
    return math.log(birth_odds), math.log(survival_odds)


def optimise(
    start: np.ndarray,
    mean: np.ndarray,
    precision: np.ndarray,
    scan: Scan,
    grid: Grid,
    effort: Effort = _FINE,
    background: np.ndarray | float = 0.0,
) -> Mode:
    """Levenberg-Marquardt on cells with a normal prior, which rain on top of `background`."""

    def evaluated(cells: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        misfit = scan.misfit(background + grid.paint(cells))
        offset = (cells - mean).ravel()
        pull = precision @ offset
        return misfit.cost + offset @ pull / 2, pull, misfit.slope, misfit.weight

    cells = start
    damping = 1.0
    cost, pull, slope, weight = evaluated(cells)
    hessian = precision + grid.curvature(cells, weight)
    for _ in range(effort.iterations if len(cells) else 0):
        gradient = pull + grid.gradient(cells, slope).ravel()
        # Steps are damped in units of each cell's own width.
        units = np.ones(cells.shape)
        units[:, CENTRE] = np.exp(-2 * cells[:, [WIDTH]])
        while damping < _MOST_DAMPING:
            damped = cho_factor(hessian + np.diag(damping * units.ravel()), check_finite=False)
            trial = cells - cho_solve(damped, gradient, check_finite=False).reshape(cells.shape)
            with np.errstate(all="ignore"):
                result = evaluated(trial)
            if result[0] <= cost:
                break
            damping *= _DAMPING_RISE
        else:
            break
        gain = cost - result[0]
        cells = trial
        damping = damping / _DAMPING_FALL
        cost, pull, slope, weight = result
        hessian = precision + grid.curvature(cells, weight)
        if gain < effort.least_gain:
            break
    return Mode(cells, cost, hessian)


def _alignment(prior: GaussianState, scan: Scan, process: CellProcess, hours: float) -> np.ndarray:
    """The shift of all forecast cells that best matches the scan and the wind's uncertainty.

    It only starts the optimiser, which cannot find a cell that moved further than its width. At
    the second scan it is the first estimate of the motion.
    """
    grid = process.grid
    error = scan.error
    if not len(prior.cells) or not scan.wet.any():
        return np.zeros(2)
    mean_centre = np.tile(np.eye(2, process.size), len(prior.cells)) / len(prior.cells)
    spread = mean_centre @ prior.cell_covariance @ mean_centre.T + np.diag(grid.pixel**2)
    # The forecast knows nothing of the strip that has blown in from outside.
    travel = hours * process.wind_basis.velocity(prior.cells[:, CENTRE], prior.wind).mean(0)
    origin = grid.middle + travel
    known = np.outer(
        np.abs(grid.y - origin[1]) < grid.sides[1] / 2,
        np.abs(grid.x - origin[0]) < grid.sides[0] / 2,
    ).astype(float)
    old = known * error.standardised(np.maximum(grid.paint(prior.cells), error.dry))
    new = np.where(scan.seen, error.standardised(np.maximum(scan.readings, error.dry)), 0)
    seen = scan.seen.astype(float)

    # The correlation over the pixels that both know, at every shift at once.
    count = np.maximum(correlate(seen, known, method="fft"), 1)
    pairs = ((new, known), (seen, old), (new**2, known), (seen, old**2), (new, old))
    a, b, aa, bb, ab = (correlate(*pair, method="fft") / count for pair in pairs)
    variances = np.maximum(aa - a**2, 1e-3) * np.maximum(bb - b**2, 1e-3)
    correlation = np.clip((ab - a * b) / np.sqrt(variances), 0, 0.999)
    overlap = count / seen.sum()
    match = -_ALIGNMENT_READINGS / 2 * overlap * np.log1p(-(correlation**2))
    rows, columns = np.indices(count.shape) - (np.array(grid.shape) - 1)[:, None, None]
    shifts = np.stack([columns, rows], -1) * grid.pixel
    score = match * (overlap > _LEAST_OVERLAP) - ((shifts @ inverse(spread)) * shifts).sum(-1) / 2
    return shifts.reshape(-1, 2)[score.argmax()]


def _births(
    cells: np.ndarray, scan: Scan, process: CellProcess, odds: float, room: int
) -> np.ndarray:
    """New cells, each started at the largest smoothed residual that the others leave."""
    grid = process.grid
    precision = np.diag(process.birth_sd**-2.0)
    field = grid.paint(cells)
    untried = scan.wet.copy()
    newborn: list[np.ndarray] = []
    refused = 0
    while len(newborn) < room and refused < _REFUSED_BIRTHS and untried.any():
        misfit = scan.misfit(field)
        residual = -misfit.slope * scan.error.local_sd(field)
        scores = np.stack(
            [w * gaussian_filter(residual, w, mode="constant") for w in _BIRTH_WIDTHS]
        )
        best = np.where(untried, scores, -np.inf).argmax()
        scale, row, column = np.unravel_index(best, scores.shape)
        start = process.birth_mean.copy()
        start[CENTRE] = grid.x[column], grid.y[row]
        start[HEIGHT] = math.log(
            max(scan.readings[row, column] - field[row, column], scan.error.dry)
        )
        start[WIDTH] = math.log(_BIRTH_WIDTHS[scale] * grid.pixel.mean())
        mode = optimise(start[None], process.birth_mean, precision, scan, grid, _ROUGH, field)
        # Laplace's approximation of the Bayes factor for one more cell.
        evidence = (
            misfit.cost - mode.cost - np.log(process.birth_sd).sum() - _half_logdet(mode.hessian)
        )
        if evidence + odds > 0 and process.active(mode.cells[0]):
            newborn.append(mode.cells[0])
            field = field + grid.paint(mode.cells)
        else:
            refused += 1
            untried &= grid.paint(start[None]) < math.exp(start[HEIGHT] - 2)
    return np.reshape(newborn, (-1, process.size))


def _merges(
    cells: np.ndarray, prior: GaussianState, scan: Scan, grid: Grid, odds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which cells stay, and how they look, once one replaces two wherever that is likelier."""
    cells = cells.copy()
    keep = np.ones(len(cells), bool)
    indices = np.arange(len(cells))
    # A cell's derivative in its log height is its own field, so these are the fields' products.
    gram = grid.curvature(cells, np.ones(grid.shape))[HEIGHT :: cells.shape[1]]
    products = gram[:, HEIGHT :: cells.shape[1]]
    sizes = np.sqrt(np.diag(products)) + 1e-12
    likeness = np.triu(products / np.outer(sizes, sizes), 1)

    def evidence(which: list[int], start: np.ndarray, effort: Effort) -> tuple:
        own = prior.only(np.isin(indices, which))
        precision = inverse(own.cell_covariance)
        mode = optimise(start, own.cells, precision, scan, grid, effort, background)
        volume = _half_logdet(precision) - _half_logdet(mode.hessian)
        return odds[which].sum() + volume - mode.cost, mode.cells

    alike = np.argwhere(likeness > _ALIKE).tolist()
    for pair in sorted(alike, key=lambda pair: -likeness[*pair]):
        if keep[pair].all():
            background = grid.paint(cells[keep & ~np.isin(indices, pair)])
            lesser, greater = sorted(pair, key=lambda n: (odds[n], sizes[n]))
            together, merged = evidence([greater], cells[[greater]], _ROUGH)
            if together > evidence(pair, cells[pair], _NONE)[0]:
                keep[lesser] = False
                cells[greater] = merged[0]
    return keep, cells


def _survivors(
    mode: Mode, prior: GaussianState, scan: Scan, process: CellProcess, odds: np.ndarray
) -> np.ndarray:
    """Which cells stay: the least likely goes until all are likely and all have a slot."""
    cells = mode.cells
    grid = process.grid
    size = process.size
    precision = inverse(prior.cell_covariance)
    pull = precision @ (cells - prior.cells).ravel()
    # A cell's log odds without the scan: its prior given the others, times its posterior's volume.
    base = odds.copy()
    for n in range(len(cells)):
        own = slice(n * size, (n + 1) * size)
        root = np.linalg.cholesky(precision[own, own])
        base[n] += log_normal(np.linalg.solve(root, pull[own]), 0, np.ones(size))
        base[n] += size * LOG_ROOT_TWO_PI + np.log(np.diag(root)).sum()
        base[n] -= _half_logdet(mode.hessian[own, own])

    def worth(n: int) -> float:
        return base[n] + scan.misfit(field - grid.paint(cells[[n]])).cost - cost

    keep = np.ones(len(cells), bool)
    field = grid.paint(cells)
    cost = scan.misfit(field).cost
    worths = np.array([worth(n) for n in range(len(cells))])
    while keep.any():
        weakest = int(worths.argmin())
        worths[weakest] = worth(weakest)  # a neighbour may have gone since
        if worths[weakest] > worths.min():
            continue
        if worths[weakest] > 0 and keep.sum() <= process.slots:
            break
        keep[weakest] = False
        worths[weakest] = np.inf
        field = grid.paint(cells[keep])
        cost = scan.misfit(field).cost
    return keep


def _half_logdet(matrix: np.ndarray) -> float:
    return np.linalg.slogdet(matrix)[1] / 2
