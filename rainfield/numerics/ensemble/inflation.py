"""Multiplicative inflation. Sampling error leaves a small ensemble too sure of itself.

Adaptive inflation compares how far an analysis moves the ensemble's mean with how far it should.
With the readings y, their variances D, and the means f and a of their forecast and analysis
(Desroziers et al., 2005):

    moved = Σ (a - f) (y - a) / D    has the expectation    Σ var(analysis) / D.

The difference is the slope of the readings' log-likelihood in the log of the factor. So the factor
takes a small step along it after each analysis.
"""

import math
from typing import Literal

import numpy as np

_RATE = 0.01
"""The step in the log factor when the mean moves twice as far as it should."""
_MEMORY = 0.95
"""What is left of the log factor after an analysis, so that one surprise is soon forgotten."""
_LARGEST = 2.0


class Inflation:
    """A factor on the ensemble's spread before each step with readings."""

    def __init__(self, setting: float | Literal["adaptive"]) -> None:
        self.adaptive = isinstance(setting, str)
        self.factor = 1.0 if isinstance(setting, str) else setting

    def widen(self, ensemble: np.ndarray) -> float:
        """In place. Returns the factor."""
        if self.factor != 1:
            centre = ensemble.mean(1, keepdims=True)
            ensemble[:] = centre + self.factor * (ensemble - centre)
        return self.factor

    def learn(
        self, y: np.ndarray, inverse: np.ndarray, forecast: np.ndarray, analysed: np.ndarray
    ) -> None:
        """From one analysis: y, 1 / D and f as columns, and each member's analysis."""
        analysis = analysed.mean(1, keepdims=True)
        moved = float(np.sum(inverse * (analysis - forecast) * (y - analysis)))
        expected = float(np.sum(inverse * analysed.var(1, ddof=1, keepdims=True)))
        log_factor = _MEMORY * math.log(self.factor) + _RATE * (moved - expected) / max(expected, 1)
        self.factor = math.exp(min(max(0.0, log_factor), math.log(_LARGEST)))
