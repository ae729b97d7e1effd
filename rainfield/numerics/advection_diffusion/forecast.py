"""Carrying an advection-diffusion field on from its last scan. Fields have the mean taken out."""

import numpy as np

from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.fourier_filter import GaugeSlots
from rainfield.numerics.advection_diffusion.iterated import IteratedSmoother, Readings
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.fourier.smoother import Smoother


def last_source(evolution: Evolution, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """S at the last scan given θ. The samplers integrate it out, but a forecast needs it."""
    scans = len(field)
    # Both smoothers take the field for a radar without noise.
    if evolution.modes:
        ensemble = IteratedSmoother(GaugeSlots(np.empty(0, int), field.shape))
        readings = Readings(field.reshape(scans, -1), radar_sd=0.0)
        return ensemble.draw(evolution, readings, rng).states[-1, 1]
    fourier = fourier_basis(*evolution.shape)
    smoother = Smoother(evolution.stencil, fourier, scans).set(evolution.p, nugget=0.0)
    return fourier.field(smoother.last_second_state(fourier.transform(field), rng))[0]


def later_scans(
    evolution: Evolution,
    field: np.ndarray,
    source: np.ndarray,
    path: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """θ (time, row, column) after one scan's θ and S, under the velocities `path` (2, step)."""
    scans = path.shape[1] // evolution.stencil.steps
    fields = []
    for velocities in np.split(path, scans, axis=1):
        field, source = evolution.advance(field, source, velocities, rng)
        fields.append(field)
    return np.array(fields)
