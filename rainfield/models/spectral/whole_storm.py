"""The surface rainfall of a storm that was fitted whole: one box, given all its gauges.

`radar` is in mm/h, (time, y, x), and has no gaps.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from rainfield.data.boxes import Box
from rainfield.models.spectral.box_draws import BoxDraws, new_keys, reach
from rainfield.models.spectral.conditioning import GivenGauges
from rainfield.numerics.values import Values

_WINDOW_SDS = 7.5
"""Beyond this a Gaussian window's weights are under 1e-12, where the fit drops them too."""


def past_rain(
    given: GivenGauges,
    draws: Sequence[Values],
    radar: np.ndarray,
    scans: range,
    rng: np.random.Generator,
    signs: tuple[int, ...] = (1,),
) -> Iterator[np.ndarray]:
    """For each draw, the rain (sign, time, y, x) at some scans. The sign -1 is its antithesis."""
    box = _box_of(given, draws, radar, scans)
    wanted = box.box.slices[0]
    for values in draws:
        rain = _rain(given, box, values, values["bias"][wanted], signs, rng)
        if given.surface.errors_are_rain:
            rain[:, :, *given.cells] = given.caught(values, wanted, len(signs), rng)
        yield rain


def later_rain(
    given: GivenGauges, values: Values, radar: np.ndarray, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """The rain (time, y, x) at the last `steps` scans of `radar`, which follow the storm's."""
    surface = given.surface
    box = _box_of(given, [values], radar, range(len(radar) - steps, len(radar)))
    bias = given.later_bias(values, steps, rng)
    (rain,) = _rain(given, box, values, bias, (1,), rng)
    if surface.errors_are_rain:
        series = np.ascontiguousarray(box.radars[0].transpose(1, 2, 0), float)
        mean, scale = surface.at(values, series, given.locations)
        latent = mean[-steps:] + scale[-steps:] * given.with_errors(values, bias, rng)
        rain[:, *given.cells] = given.by_cell(surface.scale.rate(latent))
    return rain


def _box_of(
    given: GivenGauges, draws: Sequence[Values], radar: np.ndarray, scans: range
) -> BoxDraws:
    """All cells at these scans, with as much of the radar as bears on them."""
    storm = Box.of(radar.shape)
    box = storm._replace(scans=scans)
    seen = box.grown(*reach(given.surface, draws, _WINDOW_SDS)) & storm
    covariate = given.surface.covariate(radar[seen.slices])
    return BoxDraws(given.surface, [covariate], seen, box, given.locations)


def _rain(
    given: GivenGauges,
    box: BoxDraws,
    values: Values,
    bias: np.ndarray,
    signs: tuple[int, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """In mm/h at the cells' centres, given the gauges' `bias` in the box's scans."""
    key = int(new_keys(1, rng)[0])
    conditioned = given.conditioned(values, bias, box.box.scans.start, key, rng)
    return given.surface.scale.rate(box.draw(conditioned, box.averages(values), signs))
