"""Predictions of held-out readings, without refits."""

from rainfield.models.holdout import Holdout


class RegressionHoldout(Holdout):
    """The model's shortcuts."""
