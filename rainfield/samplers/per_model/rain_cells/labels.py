"""Which slot holds which cell: draws relabelled so that a slot means one cell in all of them.

The model treats all slots alike, and a chain that splits and merges cells moves them between
slots. The next scan takes each slot's past on its own, which loses least if the slot is always
the same cell. The method is that of Stephens (2000), Dealing with label switching in mixture
models, with a chance of being active and a normal distribution for each slot.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from rainfield.numerics.rain_cells.process import CellProcess

_ROUNDS = 5
"""Of fitting the slots to the draws, and then the draws to the slots."""
_FIRST_DRAWS = 10
"""The draws that the last one counts as, when it stands for all at the start."""


class _Slots(NamedTuple):
    """The log odds of a cell θ in each slot are `level` - |`whitener` (θ - `mean`)|² / 2."""

    mean: np.ndarray
    whitener: np.ndarray
    level: np.ndarray

    @classmethod
    def fitted(cls, cells: np.ndarray, process: CellProcess) -> "_Slots":
        """To draws (draw, slot, property). A slot that is seldom active is about a newborn."""
        active = process.active(cells)[..., None]
        count = active.sum(0)
        mean = np.where(count, (active * cells).sum(0) / np.maximum(count, 1), process.birth_mean)
        offsets = (active * (cells - mean)).swapaxes(0, 1)
        scatter = offsets.mT @ offsets + np.diag(process.birth_sd**2) / (1 + count[..., None])
        walk = np.diag(process.change_sd**2 * process.interval)
        root = np.linalg.cholesky(scatter / np.maximum(count, 1)[..., None] + walk)
        odds = (count[:, 0] + 0.5) / (len(cells) - count[:, 0] + 0.5)
        volume = np.log(root.diagonal(axis1=1, axis2=2)).sum(1)
        return cls(mean, np.linalg.inv(root), np.log(odds) - volume)

    def cost(self, cells: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Of putting each of one draw's cells in each slot: (slot, cell)."""
        white = (cells - self.mean[:, None]) @ self.whitener.mT
        return active * (np.einsum("scp,scp->sc", white, white) / 2 - self.level[:, None])


def relabelled(cells: np.ndarray, process: CellProcess) -> np.ndarray:
    """One chain's draws (draw, slot, property), each with its slots in a new order."""
    active = process.active(cells)
    result = cells[[-1] * _FIRST_DRAWS]
    for _ in range(_ROUNDS):
        slots = _Slots.fitted(result, process)
        orders = [_best(slots.cost(*draw)) for draw in zip(cells, active, strict=True)]
        result = np.take_along_axis(cells, np.array(orders)[..., None], 1)
    return result


def aligned(cells: np.ndarray, like: np.ndarray, process: CellProcess) -> np.ndarray:
    """One chain's draws with one new order for all, to suit another's. It changes no result."""
    slots = _Slots.fitted(like, process)
    draws = zip(cells, process.active(cells), strict=True)
    return cells[:, _best(np.sum([slots.cost(*draw) for draw in draws], axis=0))]


def _best(cost: np.ndarray) -> np.ndarray:
    return linear_sum_assignment(cost)[1]
