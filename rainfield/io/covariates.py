"""The covariates that a storm may carry, and their units."""

import re

import numpy as np

from rainfield.io.units import metres_in

COVARIATES = {
    "elevation": "m",
    "temperature": "degC",
    "humidity": "%",
    "wind_u": "m s-1",
    "wind_v": "m s-1",
}

_SPEEDS = {
    "kmh|kmh-1|kph": (1 / 3.6, 0.0),
    "kt|kn|knots?": (1852 / 3600, 0.0),
    "mph": (0.44704, 0.0),
}
_SCALE_AND_OFFSET = {
    "temperature": {"k|kelvin": (1.0, -273.15), "f|fahrenheit": (5 / 9, -160 / 9)},
    "humidity": {"1|fraction": (100.0, 0.0)},
    "resolution": {"in|inch|inches": (25.4, 0.0), "cm": (10.0, 0.0)},
    **dict.fromkeys(("wind_u", "wind_v", "wind_speed"), _SPEEDS),
}


def in_standard_units(name: str, values: np.ndarray, units: str) -> np.ndarray:
    """A quantity in the storm's units. One with none, or with unknown ones, stays as it is."""
    if name in ("elevation", "x", "y"):
        return values * (metres_in(units) or 1.0)
    plain = re.sub(r"degrees?|deg|[\s_/°]", "", units.lower())
    for spellings, (scale, offset) in _SCALE_AND_OFFSET.get(name, {}).items():
        if re.fullmatch(spellings, plain):
            return values * scale + offset
    return values
