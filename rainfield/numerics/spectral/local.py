"""Two layers whose motion, noise and growth vary from place to place.

With W the deformation by the flow, F each layer's drift and fading (see `layers`) and ε its noise,

    layers[t] = F W layers[t-1] + (0, growth g[t-1]) + s[t] ε[t]

The trend g and the noise scale s follow from the rain so far. The formulas serve both NumPy, for
draws, and PyTensor, for the density. Layers are (2, time, row, column), with any number of scans.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from rainfield.numerics.spectral.layers import Layer, LayersParameters
from rainfield.numerics.spectral.warp import cubic

DEPTH = 0.8
"""How far under the dry limit the field still counts towards roughness and growth."""
DETAIL = 1.3
NEIGHBOURHOOD = 1.2
REGION = 50.0
"""The sds in cells of three blurs: roughness is what the first removes, averaged by the second."""
MEMORY = 2 / 3
"""The share of the trend that lasts from one scan to the next."""


class Filters:
    """Linear filters on a periodic grid. `signs` are +1 if the columns run east, the rows north."""

    xp: Any = np

    def __init__(self, grid: tuple[int, ...], signs: tuple[int, int], half: bool = True) -> None:
        self.grid = grid
        self.signs = signs
        down, across = fft.fftfreq(grid[0]), (fft.rfftfreq if half else fft.fftfreq)(grid[1])
        self.k = (2 * np.pi * signs[0] * across, 2 * np.pi * signs[1] * down[:, None])
        """The wavenumbers east and north."""
        self.signed = [np.where(np.isclose(abs(k), np.pi), 0, k) for k in self.k]
        """The same, but zero for the highest wavenumber, which has no direction."""
        self.squared = self.k[0] ** 2 + self.k[1] ** 2
        self.share = np.where(half & (self.signed[0] != 0), 2, 1) / (grid[0] * grid[1])
        self._blurs: dict[float, np.ndarray] = {}

    def blur(self, sd: float) -> np.ndarray:
        """The gain of a Gaussian blur."""
        if sd not in self._blurs:
            gain = np.exp(-np.minimum(self.squared * sd**2 / 2, 30))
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


class LocalDynamics:
    """The step from scan to scan. `limit` is the level of the layers' sum up to which it is dry."""

    def __init__(
        self, filters: Filters, p: LayersParameters, limit: Any, volatility: Any, growth: Any
    ) -> None:
        self.filters = filters
        self.limit = limit
        self.volatility = volatility
        self.growth = growth
        xp = filters.xp
        level = (filters.squared == 0) * (filters.grid[0] * filters.grid[1])
        rates, noise = zip(*(self._spectra(layer, p.decay_power) for layer in p[:2]), strict=True)
        self.fading = [xp.exp(-rate) for rate in rates]
        self.colours = [xp.sqrt(noise[0]), xp.sqrt(noise[1] + p.level_sd**2 * level)]
        """Each layer's sd of a mode of its noise."""
        self.stationary = [
            colour / xp.sqrt(-xp.expm1(-2 * rate))
            for colour, rate in zip(self.colours, rates, strict=True)
        ]

    def _spectra(self, layer: Layer, power: Any) -> tuple[Any, Any]:
        filters = self.filters
        along, slant = (layer.stretch[0], layer.stretch[1])
        squared = (1 + along**2 + slant**2) ** 0.5 * filters.squared
        squared += along * (filters.k[0] ** 2 - filters.k[1] ** 2)
        squared += slant * (2 * filters.signed[0] * filters.signed[1])
        by_scale = (squared + (filters.squared == 0)) ** (power / 2) * (filters.squared > 0)
        shape = (1 + layer.range**2 * squared) ** -layer.smoothness
        noise = layer.sd**2 * shape / (filters.share * shape).sum()
        return layer.decay + layer.diffusion * by_scale, noise

    def rain(self, field: Any) -> Any:
        """The height of the layers' sum above `DEPTH` under the limit, rounded off to zero."""
        height = field - (self.limit - DEPTH)
        return (height + self.filters.xp.sqrt(height * height + 0.01)) / 2

    def noise_scale(self, rain: Any, velocity: Any) -> Any:
        """s, from the rain a scan before. Its square is linear in the roughness, as in ARCH."""
        filters = self.filters
        axes = (-2, -1)
        rough = filters.apply(rain, 1 - filters.blur(DETAIL)) ** 2
        typical = (rough * rain).sum(axes, keepdims=True) / rain.sum(axes, keepdims=True) + 1e-4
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
    deformed = dynamics.filters.deform(state.layers, motion.flow)
    before = dynamics.rain(deformed.sum(0))
    scale = dynamics.noise_scale(before, motion.cells)
    noise = np.array([*map(dynamics.filters.apply, white, dynamics.colours)])
    layers = np.array(dynamics.expected(deformed, state.trend, motion)) + scale * noise
    change = dynamics.change(before, dynamics.rain(layers.sum(0)), motion.cells)
    return State(layers, MEMORY * state.trend + (1 - MEMORY) * change, scale)


def trends(changes: Any, count: int) -> Any:
    """The trend before any of so many changes (time, row, column), and after each."""
    age = np.arange(count + 1)[:, None] - 1 - np.arange(count)
    weights = np.where(age >= 0, (1 - MEMORY) * MEMORY ** np.abs(age), 0)
    return (weights @ changes.transpose(1, 0, 2)).transpose(1, 0, 2)
