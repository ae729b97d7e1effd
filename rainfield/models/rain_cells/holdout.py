"""Held-out predictions of the rain-cell model, which never reads a gauge."""

from collections.abc import Iterator, Sequence

import numpy as np

from rainfield.modelling.fitted import Fitted
from rainfield.modelling.holdout import Holdout, LeftOut, Origin
from rainfield.models.rain_cells.inputs import gauge_places, geometry_of, processes_of
from rainfield.numerics.rain_cells.shapes import rate_at


class RainCellsHoldout(Holdout):
    """Every gauge is held out already, and so is the future of a filter's scan."""

    def gauges(self, fit: Fitted, replicates: int, rng: np.random.Generator) -> Iterator[LeftOut]:
        x, y = gauge_places(fit.storm)
        processes = processes_of(geometry_of(fit), fit.kept)
        for process, cells in zip(processes, fit.kept["cells"].values, strict=True):
            rain = np.repeat(rate_at(cells, x, y)[None], replicates, 0)
            yield LeftOut(np.zeros(x.size), process.error.draw(rain, rng))

    def forecasts(
        self, fit: Fitted, origins: Sequence[Origin], members: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray] | None:
        if fit.sampler == "nuts":
            return None
        return (_forecast(fit, origin, members, rng) for origin in origins)


def _forecast(fit: Fitted, origin: Origin, members: int, rng: np.random.Generator) -> np.ndarray:
    geometry = geometry_of(fit)
    draws = fit.members(members, rng)
    forecasts = []
    states = (draws[name].values[:, origin.scan].astype(float) for name in ("cells", "advection"))
    for process, cells, wind in zip(processes_of(geometry, draws), *states, strict=True):
        for _ in range(origin.steps):
            cells, wind = process.advance(cells, wind, process.interval, rng)
            forecasts.append(process.error.draw(geometry.rain(cells), rng))
    return np.reshape(forecasts, (members, origin.steps, *fit.storm.shape[1:]))
