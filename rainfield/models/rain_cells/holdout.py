"""Predictions of held-out readings, without refits."""

from rainfield.models.holdout import Holdout


class RainCellsHoldout(Holdout):
    """The model's shortcuts."""
