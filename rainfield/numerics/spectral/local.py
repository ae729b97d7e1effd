"""Two layers whose motion, noise and growth vary from place to place.

With W the deformation by the flow, F each layer's drift and fading (see `layers`) and ε its noise,

    layers[t] = F W layers[t-1] + (0, growth g[t-1]) + s[t] ε[t]

The trend g and the noise scale s follow from the rain so far. The formulas serve both NumPy, for
draws, and PyTensor, for the density. Layers are (2, time, row, column), with any number of scans.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from rainfield.numerics.spectral.layers import LayersParameters, Spectra, Waves
from rainfield.numerics.spectral.warp import cubic

DEPTH = 0.8
"""How far under the dry limit the field still counts towards roughness and growth."""
DETAIL = 1.3
"""Roughness is the square of what a blur of this sd, in cells, removes from the rain."""
NEIGHBOURHOOD = 1.2
"""The sd in cells of the blur that averages the roughness."""
REGION = 50.0
"""The sd in cells of the blur that averages the rain's growth."""
MEMORY = 2 / 3
"""The share of the trend that lasts from one scan to the next."""
_ROUNDING = 0.01
"""The square of the height over which the rain's edge is rounded off, to give it a gradient."""
_LEAST_ROUGHNESS = 1e-4
"""Keeps the typical roughness, which is a divisor, above zero in a dry scan."""
_STEEPEST = 30
"""A blur's gain stops falling at exp(-30), well before single precision would underflow."""


class Filters:
    """Linear filters on a periodic grid. `signs` are +1 if the columns run east, the rows north."""

    xp: Any = np

    def __init__(self, grid: tuple[int, ...], signs: tuple[int, int], half: bool = True) -> None:
        self.grid = grid
        self.signs = signs
        down = fft.fftfreq(grid[0])
        across = fft.rfftfreq(grid[1]) if half else fft.fftfreq(grid[1])
        self.k = (2 * np.pi * signs[0] * across, 2 * np.pi * signs[1] * down[:, None])
        """The wavenumbers east and north."""
        self.signed = [np.where(np.isclose(abs(k), np.pi), 0, k) for k in self.k]
        """The same, but zero for the highest wavenumber, which has no direction."""
        self.squared = self.k[0] ** 2 + self.k[1] ** 2
        cells = grid[0] * grid[1]
        axes = np.array([self.k[0] ** 2 - self.k[1] ** 2, 2 * self.signed[0] * self.signed[1]])
        # In half a spectrum, a mode with a direction also stands for its mirror image.
        copies = np.where(half & (self.signed[0] != 0), 2, 1)
        share = np.broadcast_to(copies / cells, self.squared.shape)
        self.waves = Waves(self.squared, axes, share, level=(self.squared == 0) * cells)
        self._blurs: dict[float, np.ndarray] = {}

    def blur(self, sd: float) -> np.ndarray:
        """The gain of a Gaussian blur."""
        if sd not in self._blurs:
            gain = np.exp(-np.minimum(self.squared * sd**2 / 2, _STEEPEST))
            self._blurs[sd] = gain.astype(np.float32)
        return self._blurs[sd]

    def apply(self, maps: Any, gain: Any, velocity: Any = None) -> Any:
        """Maps (time, row, column) with each mode times `gain`, moved by `velocity` (2, time)."""
        spectrum = fft.rfft2(maps)
        spectrum *= gain
        if velocity is not None:
            for k, speed in zip(self.signed, velocity, strict=True):
                spectrum *= np.exp(-1j * k * speed[:, None, None]).astype(spectrum.dtype)
        return fft.irfft(fft.ifft(spectrum, axis=-2, overwrite_x=True), self.grid[1])

    def deform(self, layers: Any, flow: Any) -> Any:
        """The layers carried by `flow` (2, time, row, column), which is east and north."""
        rows = np.arange(self.grid[0], dtype=flow.dtype)[:, None] - self.signs[1] * flow[1]
        columns = np.arange(self.grid[1], dtype=flow.dtype) - self.signs[0] * flow[0]
        return np.stack([cubic(layers[:, t], rows[t], columns[t]) for t in range(len(rows))], 1)


class Motion(NamedTuple):
    """What leads up to some scans: each layer's velocity (2, time), and the flow."""

    cells: Any
    envelope: Any
    flow: Any


class Deformed(NamedTuple):
    """Some scans once the flow has deformed them, on their way to the next."""

    layers: Any
    rain: Any


class LocalDynamics:
    """The step from scan to scan. `limit` is the level of the layers' sum up to which it is dry."""

    def __init__(
        self, filters: Filters, p: LayersParameters, limit: Any, volatility: Any, growth: Any
    ) -> None:
        self.filters = filters
        self.p = p
        self.limit = limit
        self.volatility = volatility
        self.growth = growth

    @cached_property
    def _spectra(self) -> Spectra:
        return Spectra(self.filters.waves, self.p, self.filters.xp)

    @cached_property
    def fading(self) -> list[Any]:
        """What is left of each layer's modes after a scan."""
        return [self.filters.xp.exp(-rate) for rate in self._spectra.rate]

    @cached_property
    def colours(self) -> list[Any]:
        """Each layer's sd of a mode of its noise."""
        return [self.filters.xp.sqrt(noise) for noise in self._spectra.noise]

    @cached_property
    def stationary(self) -> list[Any]:
        """Each layer's sd of a mode at the first scan."""
        pairs = zip(self.colours, self._spectra.fresh, strict=True)
        return [colour / self.filters.xp.sqrt(fresh) for colour, fresh in pairs]

    def rain(self, field: Any) -> Any:
        """The height of the layers' sum above `DEPTH` under the limit, rounded off to zero."""
        height = field - (self.limit - DEPTH)
        return (height + self.filters.xp.sqrt(height * height + _ROUNDING)) / 2

    def deformed(self, layers: Any, motion: Motion) -> Deformed:
        """W layers, and their rain."""
        layers = self.filters.deform(layers, motion.flow)
        return Deformed(layers, self.rain(layers.sum(0)))

    def noise_scale(self, rain: Any, velocity: Any) -> Any:
        """s, from the rain a scan before. Its square is linear in the roughness, as in ARCH."""
        filters = self.filters
        axes = (-2, -1)
        rough = filters.apply(rain, 1 - filters.blur(DETAIL)) ** 2
        in_rain = (rough * rain).sum(axes, keepdims=True) / rain.sum(axes, keepdims=True)
        typical = in_rain + _LEAST_ROUGHNESS
        near = filters.xp.maximum(filters.apply(rough, filters.blur(NEIGHBOURHOOD), velocity), 0)
        return filters.xp.sqrt(1 - self.volatility + self.volatility / typical * near)

    def change(self, before: Any, after: Any, velocity: Any) -> Any:
        """How much the rain has grown from one scan to the next, over the region."""
        blur = self.filters.blur(REGION)
        return self.filters.apply(after, blur) - self.filters.apply(before, blur, velocity)

    def expected(self, deformed: Any, trend: Any, motion: Motion) -> list[Any]:
        """The mean of each layer, given the deformed layers and the trend of a scan before."""
        cells = self.filters.apply(deformed[0], self.fading[0], motion.cells)
        envelope = self.filters.apply(deformed[1], self.fading[1], motion.envelope)
        return [cells, envelope + self.growth * trend]


class State(NamedTuple):
    """One scan: the layers (2, 1, row, column), and its trend and noise scale (1, row, column)."""

    layers: np.ndarray
    trend: np.ndarray
    scale: np.ndarray


def first_state(dynamics: LocalDynamics, white: np.ndarray) -> State:
    """Stationary layers, from white noise of their shape."""
    layers = np.array([*map(dynamics.filters.apply, white, dynamics.stationary)])
    return State(layers, np.zeros_like(layers[0]), np.ones_like(layers[0]))


def next_state(dynamics: LocalDynamics, state: State, motion: Motion, white: np.ndarray) -> State:
    """The scan after, given white noise of the layers' shape."""
    before = dynamics.deformed(state.layers, motion)
    scale = dynamics.noise_scale(before.rain, motion.cells)
    noise = np.array([*map(dynamics.filters.apply, white, dynamics.colours)])
    layers = np.array(dynamics.expected(before.layers, state.trend, motion)) + scale * noise
    change = dynamics.change(before.rain, dynamics.rain(layers.sum(0)), motion.cells)
    return State(layers, MEMORY * state.trend + (1 - MEMORY) * change, scale)


def simulate(dynamics: LocalDynamics, motion: Motion, white: np.ndarray) -> np.ndarray:
    """The layers that this noise (time, 2, 1, row, column) gives. `motion` lacks the first scan."""
    states = [first_state(dynamics, white[0])]
    for scan, noise in enumerate(white[1:]):
        now = Motion(*(part[:, scan : scan + 1] for part in motion))
        states.append(next_state(dynamics, states[-1], now, noise))
    return np.concatenate([state.layers for state in states], 1)


def innovations(
    dynamics: LocalDynamics, layers: Any, motion: Motion, steps: int
) -> tuple[list[Any], Any]:
    """Each layer's ε, and s, at all `steps` scans after the first: the inverse of `next_state`."""
    before = dynamics.deformed(layers[:, :-1], motion)
    scale = dynamics.noise_scale(before.rain, motion.cells)
    changes = dynamics.change(before.rain, dynamics.rain(layers[:, 1:].sum(0)), motion.cells)
    means = dynamics.expected(before.layers, trends(changes, steps)[:-1], motion)
    return [(layers[i, 1:] - mean) / scale for i, mean in enumerate(means)], scale


def trends(changes: Any, count: int) -> Any:
    """The trend before any of so many changes (time, row, column), and after each."""
    age = np.arange(count + 1)[:, None] - 1 - np.arange(count)
    weights = np.where(age >= 0, (1 - MEMORY) * MEMORY ** np.abs(age), 0)
    return (weights @ changes.transpose(1, 0, 2)).transpose(1, 0, 2)
