"""A storm on the padded grid of the `spectral` model, and the radar that a draw implies."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import fft, ndimage

from rainfield.data.storm import Storm
from rainfield.distributions.censored import CensoredReadings
from rainfield.distributions.orientation import signs
from rainfield.modelling.periodic_grid import padded_shape, quick_padding
from rainfield.models.spectral.inputs import gauge_inputs, is_local, power_scale
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.spectral.flow import Flow, FlowBasis, optical_flow
from rainfield.numerics.spectral.imputation import ceiling, impute
from rainfield.numerics.spectral.layers import NAMES, Layers, LayersParameters
from rainfield.numerics.values import Values

RECENT = 3
"""The scans that a forecast starts from, if the fit has no draws of the field."""
FLOW_SCANS = 5
"""The scans from which the flow is found."""
_MARGIN = 10
"""The cells of padding that a forecast keeps beyond the rain's travel."""


class PaddedGrid:
    """The scales, the grid and the dynamics of a storm with some settings."""

    def __init__(self, storm: Storm, settings: Mapping[str, Any]) -> None:
        self.storm = storm
        dry = settings["dry_threshold"]
        self.scale = power_scale("power", settings["power"], dry)
        self.gauges = gauge_inputs(storm, settings)
        self.shape: tuple[int, ...] = padded_shape(storm, quick_padding(storm, settings["padding"]))
        self.dynamics = Layers(*signs(storm.spacing))
        self.local = is_local(settings)
        self.basis = FlowBasis(storm.shape[1:], settings["flow_range"] if self.local else 1.0)
        self._flows: dict[tuple[int, float], Flow] = {}

    def heights(self, part: slice) -> np.ndarray:
        """Some scans as motion is found from them: the root of the rate, and zero where dry."""
        dry = np.float32(self.scale.dry_threshold)
        rates = self.storm.radar.values[part]
        return 2 * (np.sqrt(np.maximum(rates.astype(np.float32), dry)) - np.sqrt(dry))

    def flow(self, values: Values, stop: int | None = None) -> Flow:
        """The motion of the last few scans, or of those before `stop`."""
        stop = self.storm.shape[0] if stop is None else stop
        key = (stop, float(values.get("flow_sd", 0)))
        if key not in self._flows:
            maps = self.heights(slice(max(0, stop - FLOW_SCANS), stop))
            self._flows[key] = optical_flow(maps, self.basis, key[1])
        return self._flows[key]

    def readings(
        self, scans: int, grid: tuple[int, ...], stop: int | None = None, flow: Flow | None = None
    ) -> np.ndarray:
        """The last scans, or the last before `stop`, on the field's scale. The padding is NaN.

        With a `flow`, its deformation is taken out of the earlier ones.
        """
        radar = self.scale.latent(self.storm.radar.values[:stop][-scans:])
        if flow is not None and flow.weights.any():
            radar = self.scale.limit + flow.aligned(np.maximum(radar - self.scale.limit, 0))
        padding = [(0, whole - seen) for whole, seen in zip(grid, radar.shape[1:], strict=True)]
        radar = ceiling(radar, self.scale.limit)
        return np.pad(radar, [(0, 0), *padding], constant_values=np.nan)

    def cropped(self, field: np.ndarray) -> np.ndarray:
        """Without the padding."""
        return field[..., : self.storm.shape[1], : self.storm.shape[2]]

    def radar_readings(self, values: Values) -> CensoredReadings:
        """The distribution of the radar's readings, given a draw that has the field."""
        return CensoredReadings(self.cropped(values["field"]), self.radar_sd(values), self.scale)

    def read(self, field: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        """What the radar reads of a field, in mm/h."""
        return self.scale.rate(rng.normal(self.cropped(field), self.radar_sd(values)))

    def radar_sd(self, values: Values, part: slice = slice(None)) -> Any:
        """Of the readings about the field, in each cell if the draw has a noise scale."""
        if "noise_scale" not in values:
            return values["radar_sd"]
        return values["radar_sd"] * self.cropped(values["noise_scale"][part])

    def impute(
        self, values: Values, rng: np.random.Generator, part: slice = slice(None)
    ) -> np.ndarray:
        """An approximate draw of the field at a run of scans, given the readings of those."""
        first, stop, _ = part.indices(self.storm.shape[0])
        scans = stop - first
        values = values | {"cell_velocity": values["cell_velocity"][:, part]}
        smoother = self.smoother(values, scans, self.shape)
        y = self._impute(smoother, self.readings(scans, self.shape, stop), values, rng)[0]
        grid = smoother.fourier
        noise = smoother.fourier.white(scans, 3, rng)
        return values["mean"] + grid.field(smoother.draw(grid.transform(y), noise))

    def last_envelope(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """A draw of the envelope at the last scan, given the field."""
        smoother = self.smoother(values, self.storm.shape[0], self.shape).with_nugget(0.0)
        grid = smoother.fourier
        field = values["field"] - values["mean"]
        second = smoother.last_second_state(grid.transform(field), rng)
        return grid.field(self.dynamics.unframed(grid, recent(values, len(field)), second))[0]

    def roomy_grid(self, velocity: np.ndarray, steps: int) -> tuple[int, ...]:
        """A grid on which rain at this velocity does not wrap round in so many steps."""
        travel = np.minimum(np.abs(velocity[::-1]) * steps + _MARGIN, max(self.storm.shape[1:]))
        sizes = zip(self.shape, self.storm.shape[1:], travel, strict=True)
        return tuple(fft.next_fast_len(max(g, n + math.ceil(t)), real=True) for g, n, t in sizes)

    def last_state(
        self, values: Values, readings: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An approximate draw given the last `readings`: those imputed, less the mean, and the
        coefficients of the layers' sum and of the envelope at the last scan.
        """
        smoother = self.smoother(values, len(readings), readings.shape[1:])
        imputed, field, second = self._impute(smoother, readings, values, rng)
        p = recent(values, len(readings))
        return imputed, field, self.dynamics.unframed(smoother.fourier, p, second)

    def smoother(self, values: Values, scans: int, grid: tuple[int, ...]) -> Smoother:
        """For the last scans of a draw, with uniform dynamics."""
        smoother = Smoother(self.dynamics, fourier_basis(*grid), scans)
        return smoother.set(recent(values, scans).flat(), values["radar_sd"] ** 2)

    def _impute(self, smoother: Smoother, readings: Any, values: Values, rng: Any) -> Any:
        mean = values["mean"]
        return impute(smoother, readings - mean, self.scale.limit - mean, rng)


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
                noise = {"radar_sd": padded.radar_sd(values, part)}
                row[:] = padded.read(field, noise, rng)[self.missing[part]]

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


def recent(values: Values, scans: int) -> LayersParameters:
    """The layers' parameters, with the velocities of the last scans."""
    values = {**values, "cell_velocity": values["cell_velocity"][:, -scans:]}
    return LayersParameters.of([np.asarray(values[name], float) for name in NAMES])
