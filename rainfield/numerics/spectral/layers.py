"""Two layers that drift, decay at a scale-dependent rate and are renewed. Their sum is the field.

A mode k of a layer is multiplied each scan by exp(-λ - i k·v), and gains noise of variance q:

    λ = decay + diffusion |k|^γ,    q ∝ (1 / range² + |k|²)^-smoothness,

where |k| is measured on the layer's ellipse. The first scan is stationary. For the filter of
`kalman`, x1 is the sum, and x2 is the second layer in its own frame, where it does not move.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rainfield.numerics.fourier.basis import FourierBasis
from rainfield.numerics.fourier.kalman import Q1, Q2, QC, A, B, D, System
from rainfield.numerics.fourier.smoother import Smoother

# Keeps the first layer's share of the noise above the rounding error of the second's.
_APART = 1 + 1e-12


class Layer(NamedTuple):
    """The parameters of one layer of `AdvectedLayers`, in grid cells and scans.

    Parameters
    ----------
    sd : float
        The sd of the noise that a grid cell gains in one scan.
    range, smoothness : float
        The length scale and the exponent of that noise's spectrum.
    decay, diffusion : float
        The decay rate at all scales, and the further rate at a wavenumber of one.
    stretch : array
        Two numbers that stretch the rain along east and along north-east. Zeros make it isotropic.
    velocity : array
        East and north. The first layer's may also be (2, scan), each leading up to its scan.
    """

    sd: Any
    range: Any
    smoothness: Any
    decay: Any
    diffusion: Any
    stretch: Any
    velocity: Any


class LayersParameters(NamedTuple):
    """Both layers."""

    cell_layer: Layer
    envelope: Layer
    decay_power: Any
    level_sd: Any
    """Of further noise that the envelope gains in all cells alike."""

    def flat(self) -> list[Any]:
        """All in one list."""
        return [*self.cell_layer, *self.envelope, self.decay_power, self.level_sd]

    @classmethod
    def of(cls, flat: Sequence[Any]) -> "LayersParameters":
        """From such a list."""
        n = len(Layer._fields)
        return cls(Layer(*flat[:n]), Layer(*flat[n : 2 * n]), *flat[2 * n :])


NAMES = (
    *(f"{layer}_{name}" for layer in ("cell", "envelope") for name in Layer._fields),
    "decay_power",
    "level_sd",
)
"""Of the parameters in a flat list."""


class Waves(NamedTuple):
    """The Fourier modes of a grid, in any layout."""

    squared: np.ndarray
    """|k|², on a circle."""
    axes: np.ndarray
    """What each of the two stretches adds to that: east² - north², and 2 east × north."""
    share: np.ndarray
    """Each mode's weight in a mean over the spectrum."""
    level: np.ndarray
    """The spectrum of noise of unit variance that all cells share: their number, at k = 0."""


class Spectrum:
    """A layer's decay rate λ and noise variance q for every mode. `xp` is NumPy or PyTensor."""

    def __init__(self, waves: Waves, layer: Layer, power: Any, xp: Any = np) -> None:
        self.waves = waves
        self.layer = layer
        self.power = power

        # This much of a circle gives the ellipse the same area whatever its stretch.
        self.size = xp.sqrt(1 + layer.stretch @ layer.stretch)
        on_ellipse = self.size * waves.squared + xp.tensordot(layer.stretch, waves.axes, 1)

        # One stands in for k = 0, where the power's gradient would be NaN.
        self.squared = xp.where(waves.squared > 0, on_ellipse, 1.0)
        self.by_scale = (waves.squared > 0) * self.squared ** (power / 2)
        self.rate = layer.decay + layer.diffusion * self.by_scale
        self.fresh = -xp.expm1(-2 * self.rate)
        """The share of a mode's stationary variance that one scan renews."""

        # The Matérn spectrum is scaled to a mean of one, so that `sd` is that of a cell.
        self.base = 1 + layer.range**2 * on_ellipse
        matern = self.base**-layer.smoothness
        self.shape = matern / xp.dot(waves.share.ravel(), matern.ravel())
        self.noise = layer.sd**2 * self.shape

    def scores(self, d_rate: np.ndarray, d_noise: np.ndarray) -> list[np.ndarray]:
        """Each mode's gradient for the layer's parameters but the velocity, and then for γ."""
        layer = self.layer
        waves = self.waves
        d_log = d_noise * self.noise

        def through_shape(change: np.ndarray) -> np.ndarray:
            return d_log * (change - np.vdot(waves.share * self.shape, change))

        steepness = -layer.smoothness * layer.range**2 / self.base
        d_by_scale = d_rate * layer.diffusion * self.by_scale
        stretches = waves.axes + np.multiply.outer(layer.stretch / self.size, waves.squared)
        along = d_by_scale * self.power / (2 * self.squared)
        return [
            2 * d_log / layer.sd,
            through_shape(2 * layer.smoothness / layer.range * (1 / self.base - 1)),
            through_shape(-np.log(self.base)),
            d_rate,
            d_rate * self.by_scale,
            np.array([through_shape(steepness * s) + along * s for s in stretches]),
            d_by_scale * np.log(self.squared) / 2,
        ]


class Spectra:
    """Those of both layers."""

    def __init__(self, waves: Waves, p: LayersParameters, xp: Any = np) -> None:
        self.cells = Spectrum(waves, p.cell_layer, p.decay_power, xp)
        self.envelope = Spectrum(waves, p.envelope, p.decay_power, xp)
        self.rate = [self.cells.rate, self.envelope.rate]
        self.fresh = [self.cells.fresh, self.envelope.fresh]
        self.noise = [self.cells.noise, self.envelope.noise + p.level_sd**2 * waves.level]


class _Terms:
    """What the filter's system is made of. Arrays are (block, scan or 1, lane).

    `a` carries the cells' layer one scan on. The envelope fades by `d`, and moves by `turn`.
    """

    def __init__(self, layers: "Layers", fourier: FourierBasis, p: LayersParameters) -> None:
        k = np.array([layers.east * fourier.kx, layers.north * fourier.ky])[:, :, None]
        self.k = k * (fourier.parts[:, None] == 2)  # a mode that is its own mirror cannot move
        self.level = np.zeros(k[0].shape)
        self.level[0, 0, 0] = fourier.size
        axes = np.array([k[0] ** 2 - k[1] ** 2, 2 * k[0] * k[1]])
        waves = Waves(k[0] ** 2 + k[1] ** 2, axes, fourier.share[:, None], self.level)
        spectra = Spectra(waves, p)
        self.first = spectra.cells
        self.second = spectra.envelope
        self.noise = np.array(spectra.noise)
        self.fresh = np.array(spectra.fresh)
        self.a = np.exp(-self.first.rate - 1j * self.angle(p.cell_layer.velocity))
        self.d = np.exp(-self.second.rate)
        self.turn = np.exp(-1j * self.angle(p.envelope.velocity))

    def angle(self, velocity: np.ndarray) -> np.ndarray:
        east, north = np.reshape(velocity, (2, -1, 1))
        return self.k[0] * east + self.k[1] * north

    def coupled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The second layer's frame at each scan, b, and each layer's noise at each scan."""
        frame = np.cumprod(np.broadcast_to(self.turn, self.a.shape), 1)
        noise = np.repeat(self.noise, self.a.shape[1], 2)
        noise[:, :, :1] /= self.fresh
        return frame, (self.d - self.a * self.turn.conj()) * frame, noise


@dataclass(frozen=True)
class Layers:
    """The dynamics. `east` and `north` are +1 if the columns, and the rows, run that way."""

    east: int = 1
    north: int = 1

    def fill(self, fourier: FourierBasis, parameters: Sequence[np.ndarray], system: System) -> None:
        """Write the system of these parameters into `system`."""
        terms = _Terms(self, fourier, LayersParameters.of(parameters))
        frame, b, (first, second) = terms.coupled()
        transition, innovation = system
        for array, place, value in (
            (transition, A, terms.a),
            (transition, B, b),
            (innovation, QC, second * frame),
        ):
            array[:, :, place] = value.real
            array[:, :, place + 1] = value.imag
        transition[:, :, D] = terms.d
        innovation[:, :, Q1] = first + _APART * second
        innovation[:, :, Q2] = second

    def scores(
        self, fourier: FourierBasis, parameters: Sequence[np.ndarray], gradient: System
    ) -> list[np.ndarray]:
        """Each Fourier mode's part of `pull_back`, along two last axes (block, lane)."""
        p = LayersParameters.of(parameters)
        terms = _Terms(self, fourier, p)
        transition, innovation = gradient
        frame, b, noise = terms.coupled()
        d_a, d_b, d_qc = (
            array[:, :, place] - 1j * array[:, :, place + 1]  # conjugates
            for array, place in ((transition, A), (transition, B), (innovation, QC))
        )
        d_b_framed = d_b * frame
        d_qc_framed = d_qc * frame
        d_log_a = (d_a - d_b_framed * terms.turn.conj()) * terms.a
        d_d = (transition[:, :, D] + d_b_framed.real).sum(1, keepdims=True)
        scans = np.arange(b.shape[1])[:, None]
        d_turn = scans * (d_b * b) + terms.d * d_b_framed + (scans + 1) * noise[1] * d_qc_framed

        d_q1 = innovation[:, :, Q1]
        by_scan = np.array([d_q1, _APART * d_q1 + innovation[:, :, Q2] + d_qc_framed.real])
        d_start = by_scan[:, :, :1] / terms.fresh
        d_noise = by_scan[:, :, 1:].sum(2, keepdims=True) + d_start
        d_rate = -2 * d_start * noise[:, :, :1] * (1 - terms.fresh)
        d_rate -= [d_log_a.real.sum(1, keepdims=True), d_d * terms.d]

        *cell_layer, d_power = terms.first.scores(d_rate[0], d_noise[0])
        *envelope, d_power_too = terms.second.scores(d_rate[1], d_noise[1])
        d_cell_velocity = np.moveaxis(terms.k * d_log_a.imag, 2, 1)[..., None, :]
        d_velocity = terms.k * d_turn.imag.sum(1, keepdims=True)
        shared = [d_power + d_power_too, 2 * p.level_sd * terms.level * d_noise[1]]
        return [
            s[..., 0, :] for s in (*cell_layer, d_cell_velocity, *envelope, d_velocity, *shared)
        ]

    def pull_back(
        self, fourier: FourierBasis, parameters: Sequence[np.ndarray], gradient: System
    ) -> list[np.ndarray]:
        """Turn a gradient with respect to the system into one for each parameter."""
        return [score.sum((-2, -1)) for score in self.scores(fourier, parameters, gradient)]

    def scans_of(self, position: int, shape: tuple[int, ...]) -> np.ndarray | None:
        """The scan that each element of a parameter leads up to; None if it acts on all."""
        if NAMES[position] != "cell_velocity":
            return None
        return np.broadcast_to(np.arange(shape[-1]), shape)

    def unframed(
        self, fourier: FourierBasis, p: LayersParameters, second: np.ndarray
    ) -> np.ndarray:
        """The envelope's coefficients at the last scan, from the filter's second state there."""
        scans = p.cell_layer.velocity.shape[1]
        return _times(_Terms(self, fourier, p).turn ** scans, second)

    def envelope_given(
        self, smoother: Smoother, p: LayersParameters, field: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A draw of the envelope's coefficients at every scan, given the layers' sum, by kriging.

        The smoother has these parameters, and no nugget.
        """
        terms = _Terms(self, smoother.fourier, p)
        scans = smoother.scans
        noise = np.sqrt(terms.coupled()[2])[:, :, :, None]
        cells, envelope = (sd * smoother.fourier.white(scans, 1, rng) for sd in noise)
        step = terms.d * terms.turn

        def run(series: np.ndarray, factors: np.ndarray) -> np.ndarray:
            factors = np.broadcast_to(factors, terms.a.shape)
            series = series.copy()
            for t in range(1, scans):
                series[:, t : t + 1] += _times(factors[:, t, None], series[:, t - 1 : t])
            return series

        cells = run(cells, terms.a)
        envelope = run(envelope, step)
        weights = smoother.solve(field - cells - envelope)
        later = run(weights[:, ::-1], step.conj())[:, ::-1]
        return envelope + noise[1][:, :1] ** 2 * (run(weights, step) + later - weights)

    def advance(
        self,
        fourier: FourierBasis,
        p: LayersParameters,
        field: np.ndarray,
        envelope: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The field's coefficients after each of the cells' velocities, from those at one scan."""
        terms = _Terms(self, fourier, p)
        cell_layer = field - envelope
        sd = np.sqrt(terms.noise)[:, :, :, None]
        fields = []
        for scan in range(terms.a.shape[1]):
            cell_layer = _times(terms.a[:, scan, None], cell_layer)
            cell_layer += sd[0] * fourier.white(1, 1, rng)
            envelope = _times(terms.d * terms.turn, envelope)
            envelope += sd[1] * fourier.white(1, 1, rng)
            fields.append(cell_layer + envelope)
        return np.concatenate(fields, 1)


def _times(factor: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    product = factor * (coefficients[:, :, 0] + 1j * coefficients[:, :, 1])
    return np.stack([product.real, product.imag], 2)
