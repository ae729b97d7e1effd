"""The scales on which a likelihood may take rain rates."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import boxcox, inv_boxcox, xlogy

from rainfield import checks
from rainfield.data.resolution import hours
from rainfield.data.storm import Storm
from rainfield.distributions.rounded import as_depth

SCALES = ("mm/h", "mm", "log1p", "log", "sqrt")
_HIGHEST_LOG = 80
"""The cap on a logarithm. Single precision overflows at e to the power 88.7."""


@dataclass(frozen=True)
class ReadingScale:
    """An increasing transform of rates in mm/h, by one of the names in `SCALES`."""

    name: str
    hours: float = 1.0
    """The time over which a depth in mm falls."""

    def of(self, rate: np.ndarray) -> np.ndarray:
        """Rates on this scale."""
        rate = np.asarray(rate, float)
        with np.errstate(divide="ignore"):
            match self.name:
                case "mm":
                    return as_depth(rate, self.hours)
                case "log1p":
                    return np.log1p(rate)
                case "log":
                    return np.log(rate)
                case "sqrt":
                    return np.sqrt(rate)
        return rate

    def rate(self, value: np.ndarray) -> np.ndarray:
        """Values on this scale as rates. Those below the scale's zero are dry."""
        match self.name:
            case "log1p":
                return np.expm1(np.clip(value, 0, _HIGHEST_LOG))
            case "log":
                return np.exp(np.minimum(value, _HIGHEST_LOG))
            case "sqrt":
                return np.maximum(value, 0) ** 2
        return np.maximum(value, 0) / self.hours

    def log_slope(self, rate: np.ndarray) -> np.ndarray:
        """The log Jacobian, which turns a density on this scale into one per mm/h."""
        rate = np.asarray(rate, float)
        with np.errstate(divide="ignore"):
            match self.name:
                case "log1p":
                    return -np.log1p(rate)
                case "log":
                    return -np.log(rate)
                case "sqrt":
                    return -np.log(4 * rate) / 2
        return np.full(rate.shape, np.log(self.hours))


@dataclass(frozen=True)
class BoxCoxScale(ReadingScale):
    """(rate^power − 1) / power, for a power above 0."""

    power: float = 1.0

    def of(self, rate: np.ndarray) -> np.ndarray:
        return boxcox(np.asarray(rate, float), self.power)

    def rate(self, value: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.where(self.power * value <= -1, 0, inv_boxcox(value, self.power))

    def log_slope(self, rate: np.ndarray) -> np.ndarray:
        return xlogy(self.power - 1, np.asarray(rate, float))


def scale_of(scale: str | float | ReadingScale, storm: Storm) -> ReadingScale:
    """That of a name, for this storm's interval; or that of a Box-Cox power."""
    if isinstance(scale, ReadingScale):
        return scale
    if isinstance(scale, Real):
        power = checks.number("The Box-Cox power in scale", scale, 0, 1)
        return BoxCoxScale(f"Box-Cox {power:.3g}", power=power) if power else ReadingScale("log")
    name = checks.choice("scale", scale, *SCALES)
    return ReadingScale(name, hours(storm) if name == "mm" else 1.0)
