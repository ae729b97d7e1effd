"""Reading the numbers that a model's graph holds."""

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable


def value_of(variable: TensorVariable) -> np.ndarray:
    """Of data, or of an expression of data. Only the latter has to be compiled."""
    if isinstance(variable, SharedVariable):
        return np.asarray(variable.get_value())
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    return np.asarray(variable.eval(mode="FAST_COMPILE"))
