"""The equations of Sahu et al. (2005) that the declarations and the predictions share.

Each is numbered as in the paper. The first two take NumPy arrays or PyTensor variables.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rainfield.numerics.kriging import principal_functions


def regression_mean(intercept: Any, radar_slope: Any, radar: Any) -> Any:
    """μ = β_0 + β_1 r, eq. 2, for the transformed radar r."""
    return intercept + radar_slope * radar


def correlation(decay: Any, separation: Any) -> Any:
    """ρ = exp(−φ d), eq. 3, for a distance or a time lag d."""
    exponent = -decay * separation
    return pt.exp(exponent) if isinstance(exponent, TensorVariable) else np.exp(exponent)


def kriging_functions(decay: float, distance: np.ndarray, count: int) -> np.ndarray:
    """H, eq. 7, as (site, basis): a constant, and then the smoothest maps of the network."""
    return principal_functions(correlation(decay, distance), count)
