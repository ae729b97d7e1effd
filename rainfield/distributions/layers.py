"""The latent field of the `spectral` model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rainfield.distributions.field_parts import TimeAxis, broadcastable
from rainfield.distributions.fourier_field import (
    SpectralFieldRV,
    check_shapes,
    field_maker,
    grid_of,
    velocity_path,
)
from rainfield.distributions.orientation import Oriented, Spacing, signs
from rainfield.numerics.spectral.layers import NAMES, Layer, Layers, LayersParameters


class LayersRV(SpectralFieldRV):
    """The sum of two advected layers."""

    dynamics: Layers

    @property
    def time_axes(self) -> dict[int, TimeAxis]:
        """The mean and the small-scale layer's velocity may change."""
        return {0: TimeAxis(-3), 1 + NAMES.index("cell_velocity"): TimeAxis(-1)}

    def later(
        self,
        field: np.ndarray,
        past: Sequence[np.ndarray],
        ahead: Sequence[np.ndarray],
        scans: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The sum is split into its layers at the last scan, and each goes on by itself."""
        mean, *parameters = past
        smoother = self.smoother().set(parameters, nugget=0.0)
        fourier = smoother.fourier
        centred = fourier.transform(field - mean)
        second = smoother.last_second_state(centred, rng)
        envelope = self.dynamics.unframed(fourier, LayersParameters.of(parameters), second)
        coming = LayersParameters.of(ahead[1:])
        later = self.dynamics.advance(fourier, coming, centred[:, -1:], envelope, rng)
        return ahead[0] + fourier.field(later)


class AdvectedLayers(Oriented):
    """A Gaussian field (time, row, column): a mean plus two independent advected layers.

    From one scan to the next, a layer moves by its velocity, its Fourier mode k decays by
    `exp(-decay - diffusion |k|^decay_power)`, and it gains noise with the Matérn spectrum `(1 /
    range² + |k|²)^-smoothness`. The first scan is stationary.

    Parameters
    ----------
    mean : float or array
        The field's mean. An array, such as a map (row, column), is broadcast to the field.
    cells, envelope : Layer
        The small-scale and the large-scale layer. A velocity has the shape (2,), east and north.
        That of the small-scale layer may also change: (2, scans).
    decay_power : float
        The power of the wavenumber in the decay rate.
    level_sd : float
        The sd of further noise in the large-scale layer that all grid cells share.
    spacing : (float, float), optional
        The signs of the steps in y and x from one row and column to the next. By default they come
        from `shape=storm.shape`, the model's coordinates, or the storm of a `StormModel`.
    shape : (int, int, int), optional
        Scans, rows and columns, unless `dims` gives them.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> from rainfield.distributions import AdvectedLayers, Layer
    >>> small = Layer(0.4, 3, 2, 0.05, 0.1, stretch=np.zeros(2), velocity=np.ones(2))
    >>> large = small._replace(range=8, velocity=np.zeros(2))
    >>> pm.draw(AdvectedLayers.dist(0.0, small, large, shape=(4, 8, 8))).shape
    (4, 8, 8)
    """

    rv_op = field_maker(LayersRV)

    @classmethod
    def dist(
        cls,
        mean: Any,
        cells: Layer,
        envelope: Layer,
        *,
        decay_power: Any = 2.0,
        level_sd: Any = 0.0,
        spacing: Spacing | None = None,
        shape: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        grid = grid_of(shape)
        cells = cells._replace(velocity=velocity_path("cell_velocity", cells.velocity, grid[0]))
        flat = LayersParameters(cells, envelope, decay_power, level_sd).flat()
        parameters = dict(zip(NAMES, map(pt.as_tensor, flat), strict=True))
        pairs = dict.fromkeys(("cell_stretch", "envelope_stretch", "envelope_velocity"), (2,))
        check_shapes(parameters, pairs | {"cell_velocity": (2, grid[0])})
        mean = broadcastable("mean", mean, grid)
        dynamics = Layers(*signs(spacing, shape))
        return super().dist(
            [mean, *parameters.values()], name=cls.__name__, dynamics=dynamics, grid=grid, **kwargs
        )
