"""Held-out predictions of the rain-cell model, which never reads a gauge."""

from collections.abc import Iterator, Sequence

import numpy as np

from rainfield.modelling.fitted import Fitted
from rainfield.modelling.holdout import Builder, Holdout, LeftOut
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

    def next_scans(
        self,
        fit: Fitted,
        build: Builder,
        origins: Sequence[int],
        members: int,
        rng: np.random.Generator,
    ) -> Iterator[np.ndarray] | None:
        if fit.sampler == "nuts":
            return None
        return (_next_scan(fit, origin, members, rng) for origin in origins)


def _next_scan(fit: Fitted, origin: int, members: int, rng: np.random.Generator) -> np.ndarray:
    geometry = geometry_of(fit)
    draws = fit.members(members, rng)
    forecasts = []
    states = (draws[name].values[:, origin].astype(float) for name in ("cells", "advection"))
    for process, cells, wind in zip(processes_of(geometry, draws), *states, strict=True):
        later, _ = process.advance(cells, wind, process.interval, rng)
        forecasts.append(process.error.draw(geometry.rain(later), rng))
    return np.array(forecasts)
