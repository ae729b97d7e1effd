"""Rain cells and the radar that reads them, as PyMC variables."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import log_ndtr
from scipy.stats import qmc

from rainfield.distributions.observation import Measure
from rainfield.numerics.normal import log_between
from rainfield.numerics.rain_cells.process import CellProcess
from rainfield.numerics.rain_cells.radar_error import RadarError, widened
from rainfield.numerics.rain_cells.shapes import log_rate


def cell_paths(
    name: str, process: CellProcess, wind: TensorVariable, **kwargs: Any
) -> TensorVariable:
    """Cells (time, cell, property) that follow `process` in a wind of weights (time, mode)."""
    # PyMC hands a distribution its parameters by position, so the process is rebuilt from them.
    names = list(process.values)
    blank = replace(process, values={})
    # Samplers start with the cells spread out, or they could not be told apart.
    places = qmc.Halton(2, scramble=False).random(process.slots + 1)[1:]
    offsets = (places - 0.5) * process.grid.sides / 2
    start = process.birth_mean + offsets @ np.eye(2, process.size)

    def given(scalars: tuple[Any, ...], xp: Any) -> CellProcess:
        return replace(blank, values=dict(zip(names, scalars, strict=True)), xp=xp)

    def logp(cells: Any, wind: Any, start: Any, *scalars: Any) -> TensorVariable:
        return given(scalars, pt).log_path(cells, wind)

    def random(wind: Any, start: Any, *scalars: Any, rng: Any, size: Any) -> np.ndarray:
        batch = wind.shape[:-2] if size is None else tuple(size)
        winds = np.broadcast_to(wind, (*batch, *wind.shape[-2:]))
        paths = [
            given(tuple(np.broadcast_to(s, batch)[i] for s in scalars), np).draw_path(winds[i], rng)
            for i in np.ndindex(batch)
        ]
        return np.reshape(paths, (*batch, *paths[0].shape))

    return pm.CustomDist(
        name,
        wind,
        start,
        *process.values.values(),
        logp=logp,
        random=random,
        support_point=lambda rv, size, wind, start, *_: pt.zeros((wind.shape[0], 1, 1)) + start,
        signature=f"(t,m),(n,p){',()' * len(names)}->(t,n,p)",
        class_name="CellPaths",
        **kwargs,
    )


def rain_of(cells: TensorVariable, process: CellProcess) -> TensorVariable:
    """The sum of cells (time, cell, property) on the process's grid: (time, y, x)."""
    # The axes are (time, y, x, cell).
    x = process.grid.x[:, None]
    y = process.grid.y[:, None, None]
    return pt.exp(log_rate(cells[:, None, None], x, y, process.elliptical, pt)).sum(-1)


def radar_readings(rain: TensorVariable, error: RadarError) -> TensorVariable:
    """The distribution of readings in mm/h: a density if they are wet, and a probability if dry."""

    def logp(reading: Any, rain: Any, sd: Any, relative_sd: Any, dry: Any) -> TensorVariable:
        error = RadarError(sd, relative_sd, dry, pt)
        log_dry = pm.logcdf(pm.Normal.dist(error.standardised(rain)), error.standardised(dry))
        # A file's 0.1 has single precision, and must still equal a threshold of 0.1.
        is_wet = (reading > dry) & pt.neq(reading, dry.astype("float32"))
        return pt.where(is_wet, error.log_wet(reading, rain), log_dry)

    def random(rain: Any, sd: Any, relative_sd: Any, dry: Any, rng: Any, size: Any) -> np.ndarray:
        rain = rain if size is None else np.broadcast_to(rain, size)
        return RadarError(sd, relative_sd, dry).draw(rain, rng)

    parameters = rain, error.sd, error.relative_sd, error.dry
    return pm.CustomDist.dist(*parameters, logp=logp, random=random, class_name="RadarReadings")


@dataclass(frozen=True)
class CellReadings:
    """The distribution of `radar_readings` for one draw of the rain and of the error's sizes."""

    rain: np.ndarray
    sd: Any
    relative_sd: Any
    dry: float
    focus = ("rain", "sd", "relative_sd")

    @classmethod
    def of(cls, rain: np.ndarray, error: RadarError) -> "CellReadings":
        """The readings of this rain, with these errors."""
        return cls(rain, error.sd, error.relative_sd, float(error.dry))

    @property
    def measure(self) -> Measure:
        """Dry readings have a probability, wet ones a density."""
        return Measure(self.dry)

    def logp(self, observed: np.ndarray) -> np.ndarray:
        """The log-likelihood of each reading."""
        observed = widened(observed, self.dry)
        logp = self._error.log_wet(observed, self.rain)
        dry = observed <= self.dry
        logp[dry] = log_ndtr(self._score(np.zeros(()))[dry])
        return logp

    def log_between(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """log P(lower < reading <= upper)."""
        return log_between(self._score(lower), self._score(upper))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A replicate of every reading."""
        return self._error.draw(self.rain, rng)

    @property
    def _error(self) -> RadarError:
        return RadarError(self.sd, self.relative_sd, self.dry)

    def _score(self, rate: np.ndarray) -> np.ndarray:
        """The standard normal error at which the radar reads this rate. No reading is negative."""
        scale = self._error.standardised
        return np.where(rate < 0, -np.inf, scale(np.maximum(rate, self.dry)) - scale(self.rain))
