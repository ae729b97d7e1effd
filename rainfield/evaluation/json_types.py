"""Results as values that strict JSON can hold."""

import math
from typing import Any

import numpy as np
import pandas as pd


def as_json_types(value: Any) -> Any:
    """`value` in lists, dicts, numbers and text. A number that is not finite becomes None."""
    if isinstance(value, pd.DataFrame):
        return as_json_types(value.to_dict("records"))
    if isinstance(value, np.ndarray | np.generic):
        return as_json_types(value.tolist())
    if isinstance(value, dict):
        return {str(key): as_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json_types(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
