"""A storm on the padded grid of the `spectral` model, and the radar that a draw implies."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import fft, ndimage

from rainfield.data.storm import Storm
from rainfield.distributions.fourier_field import signs
from rainfield.models.periodic_grid import field_coords
from rainfield.models.spectral.inputs import gauge_inputs, power_scale
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.spectral.imputation import impute
from rainfield.numerics.spectral.layers import NAMES, Layers, LayersParameters
from rainfield.numerics.values import Values

RECENT = 3
"""The scans that a forecast starts from, if the fit has no draws of the field."""
_MARGIN = 10


class PaddedGrid:
    """The scales, the grid and the dynamics of a storm with some settings."""

    def __init__(self, storm: Storm, settings: Mapping[str, Any]) -> None:
        self.storm, dry = storm, settings["dry_threshold"]
        self.scale = power_scale("power", settings["power"], dry)
        self.gauges = gauge_inputs(storm, settings)
        coords = field_coords(storm, settings["padding"], quick=True)
        self.shape = (len(coords["row"]), len(coords["column"]))
        self.dynamics = Layers(*signs(storm.spacing))

    def readings(self, scans: int, grid: tuple[int, ...], stop: int | None = None) -> np.ndarray:
        """The last scans, or the last before `stop`, on the field's scale. The padding is NaN."""
        radar = self.scale.latent(self.storm.radar.values[:stop][-scans:])
        padding = [(0, whole - seen) for whole, seen in zip(grid, radar.shape[1:], strict=True)]
        return np.pad(radar, [(0, 0), *padding], constant_values=np.nan)

    def cropped(self, field: np.ndarray) -> np.ndarray:
        """Without the padding."""
        return field[..., : self.storm.shape[1], : self.storm.shape[2]]

    def read(self, field: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        """What the radar reads of a field, in mm/h."""
        return self.scale.rate(rng.normal(self.cropped(field), values["radar_sd"]))

    def impute(
        self, values: Values, rng: np.random.Generator, part: slice = slice(None)
    ) -> np.ndarray:
        """An approximate draw of the field at a run of scans, given the readings of those."""
        first, stop, _ = part.indices(self.storm.shape[0])
        scans, values = stop - first, values | {"cell_velocity": values["cell_velocity"][:, part]}
        smoother = self._smoother(values, scans, self.shape)
        y = self._impute(smoother, self.readings(scans, self.shape, stop), values, rng)[0]
        grid, noise = smoother.fourier, smoother.fourier.white(scans, 3, rng)
        return values["mean"] + grid.field(smoother.draw(grid.transform(y), noise))

    def last_envelope(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """A draw of the envelope at the last scan, given the field."""
        smoother = self._smoother(values, self.storm.shape[0], self.shape).with_nugget(0.0)
        grid, field = smoother.fourier, values["field"] - values["mean"]
        second = smoother.last_second_state(grid.transform(field), rng)
        return grid.field(self.dynamics.unframed(grid, _recent(values, len(field)), second))[0]

    def carried_on(self, values: Values, steps: int, rng: np.random.Generator) -> np.ndarray:
        """The field at the next scans, from a draw's own, which has its `last_envelope`."""
        grid = fourier_basis(*self.shape)
        field, envelope = values["field"][-1:] - values["mean"], values["last_envelope"][None]
        return self._advance(
            grid, values, grid.transform(field), grid.transform(envelope), steps, rng
        )

    def roomy_grid(self, velocity: np.ndarray, steps: int) -> tuple[int, ...]:
        """A grid on which rain at this velocity does not wrap round in so many steps."""
        travel = np.minimum(np.abs(velocity[::-1]) * steps + _MARGIN, max(self.storm.shape[1:]))
        sizes = zip(self.shape, self.storm.shape[1:], travel, strict=True)
        return tuple(fft.next_fast_len(max(g, n + math.ceil(t)), real=True) for g, n, t in sizes)

    def from_readings(
        self, values: Values, readings: np.ndarray, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The field at the next scans, from an approximate draw given the last `readings`."""
        smoother = self._smoother(values, len(readings), readings.shape[1:])
        _, field, second = self._impute(smoother, readings, values, rng)
        grid = smoother.fourier
        envelope = self.dynamics.unframed(grid, _recent(values, len(readings)), second)
        return self._advance(grid, values, field, envelope, steps, rng)

    def _smoother(self, values: Values, scans: int, grid: tuple[int, ...]) -> Smoother:
        smoother = Smoother(self.dynamics, fourier_basis(*grid), scans)
        return smoother.set(_recent(values, scans).flat(), values["radar_sd"] ** 2)

    def _impute(self, smoother: Smoother, readings: Any, values: Values, rng: Any) -> Any:
        mean = values["mean"]
        return impute(smoother, readings - mean, self.scale.limit - mean, rng)

    def _advance(
        self, grid: Any, values: Values, field: Any, envelope: Any, steps: int, rng: Any
    ) -> np.ndarray:
        path = values["cell_velocity"][:, -1:] + rng.normal(0, values["gust"], (2, steps)).cumsum(1)
        parameters = _recent({**values, "cell_velocity": path}, steps)
        coefficients = self.dynamics.advance(grid, parameters, field, envelope, rng)
        return values["mean"] + grid.field(coefficients, np.float32)


class RadarDraws(Sequence[np.ndarray]):
    """The radar's readings (time, y, x), with the missing ones imputed once for each of `draws`.

    Without draws, nothing may be missing, and it holds the readings once.
    """

    def __init__(self, padded: PaddedGrid, draws: list[Values], rng: np.random.Generator) -> None:
        self.radar = padded.storm.radar.values
        self.missing = np.isnan(self.radar)
        counts = self.missing.sum((1, 2))
        self.ends = np.append(0, counts.cumsum())
        self.imputed = np.empty((max(1, len(draws)), self.ends[-1]), np.float32)
        # Only the scans near a gap say much about it.
        runs = ndimage.find_objects(ndimage.label(ndimage.binary_dilation(counts, None, RECENT))[0])
        for (part,) in runs:
            held = self.imputed[:, self.ends[part.start] : self.ends[part.stop]]
            for row, values in zip(held, draws, strict=True):
                drawn = "field" in values
                field = values["field"][part] if drawn else padded.impute(values, rng, part)
                row[:] = padded.read(field, values, rng)[self.missing[part]]

    def __len__(self) -> int:
        return len(self.imputed)

    def __getitem__(self, number: Any) -> Any:
        whole = self.radar.copy()
        whole[self.missing] = self.imputed[number]
        return whole

    def at(self, scan: int) -> np.ndarray:
        """All draws of one scan, (draw, y, x)."""
        drawn = np.repeat(self.radar[scan][None], len(self), 0)
        drawn[:, self.missing[scan]] = self.imputed[:, self.ends[scan] : self.ends[scan + 1]]
        return drawn


def _recent(values: Values, scans: int) -> LayersParameters:
    values = {**values, "cell_velocity": values["cell_velocity"][:, -scans:]}
    return LayersParameters.of([np.asarray(values[name], float) for name in NAMES])
