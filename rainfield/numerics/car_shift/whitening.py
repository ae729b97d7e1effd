"""Coordinates in which a smoothly shifted field depends little on its parameters and its shift.

Each cell is standardised by a normal approximation to its distribution given its neighbours:

    Y = (r y + γ Σ log G + K g) / p + z / √p,    p = r + γ n + K,    g = guess + ρ (S Y − usual)

The radar says y with precision r, and n wet gauges say G with precision γ each. The field's prior
says g with precision K, and g follows whatever the last scan hands on. As the noise vanishes, z
becomes the radar's error; where there is no reading, it is nearly the innovation. The map from z to
Y is triangular in time, with the log Jacobian −Σ log p / 2, whatever `guess` and `usual` are.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from rainfield.numerics.car_shift import lattice, shifts, spline_shift
from rainfield.numerics.car_shift.design import CarDesign, State, dynamics_of, forces_of
from rainfield.numerics.car_shift.downstream import downstream_cells

SCALES = ("radar_noise", "gauge_noise", "initial_precision", "innovation_precision")
ODDS = ("persistence", "initial_dependence", "innovation_dependence")
ZEROS = ("radar_zero_intercept", "radar_zero_slope")
SCALARS = (*SCALES, *ODDS, *ZEROS)
"""The parameters that `Whitening.gradient` covers, in its order."""


class _Maps(NamedTuple):
    """All that stays fixed, as (scan, row, column)."""

    wet: np.ndarray
    radar: np.ndarray
    gauges: np.ndarray
    gauge_logs: np.ndarray
    guess: np.ndarray
    usual: np.ndarray
    degrees: np.ndarray
    stiffness: np.ndarray
    curvature: np.ndarray
    """K is the scan's precision × `degrees` + the later scans' × `stiffness` + `curvature`."""
    effects: np.ndarray
    """What the covariates add to the forcing."""


class _Numbers(NamedTuple):
    """The precisions r and γ and those of the two CAR fields; then ρ and μ."""

    radar: float
    gauge: float
    initial: float
    innovation: float
    persistence: float
    mean: float


def anchors(design: CarDesign, values: State, shift: np.ndarray) -> dict[str, np.ndarray]:
    """One draw's part in the maps that define a `Whitening`, to be averaged over draws.

    They are on the radar's scale c₁ + c₂Y, so that they hold while the Z-R relation changes.
    """
    field = values["log_rain"]
    dynamics = dynamics_of(values)
    exponent = values["radar_exponent"]
    stiffness, usual = np.zeros((2, *field.shape))
    steps = downstream_cells(shift, dynamics.dependence[1])
    handed = np.array([step.stiffness for step in steps]).reshape(-1, *field.shape[1:])
    stiffness[:-1] = dynamics.persistence**2 * handed
    usual[1:] = shifts.carry(field[:-1], shift)
    readings, curvature = design.zeros_derivatives(values)
    own = dynamics.precision[np.arange(len(field)).clip(max=1), None, None]
    prior = own * lattice.degrees(*field.shape[1:]) + dynamics.precision[1] * stiffness + curvature
    pull = forces_of(design.innovations(values, shift), dynamics, shift)[1] + readings
    return {
        "guess": design.on_radar_scale(values, field - pull / prior),
        "usual": design.on_radar_scale(values, usual),
        "stiffness": stiffness,
        "curvature": curvature / exponent**2,
    }


class Whitening:
    """The map between z and Y, while only the shift and the `SCALARS` differ from `values`."""

    def __init__(self, design: CarDesign, values: State, anchors: State) -> None:
        self.design = design
        shape = design.wet.shape
        _, gauges, logs = design.gauge_maps
        self.maps = _Maps(
            wet=design.wet.astype(float),
            radar=design.from_radar_scale(values, design.log_reflectivity),
            gauges=gauges.astype(float),
            gauge_logs=logs,
            guess=design.from_radar_scale(values, anchors["guess"]),
            usual=design.from_radar_scale(values, anchors["usual"]),
            degrees=np.broadcast_to(lattice.degrees(*shape[1:]), shape).copy(),
            stiffness=anchors["stiffness"],
            curvature=anchors["curvature"] * values["radar_exponent"] ** 2,
            effects=design.forcing({**values, "mean": 0.0}),
        )

    def white(self, values: State, shift: np.ndarray) -> tuple[np.ndarray, float]:
        """z for the field in `values`, and the log Jacobian of the map back."""
        field = values["log_rain"]
        carried = np.zeros(self.design.wet.shape)
        carried[1:] = shifts.carry(field[:-1], shift)
        centre, sd = np.empty((2, *field.shape))
        for scan in range(len(field)):
            _conditional(scan, carried, self.maps, _numbers(values), centre, sd)
        return (field - centre) / sd, float(np.log(sd).sum())

    def field(
        self, white: np.ndarray, values: State, shift: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Y, and the log Jacobian."""
        field, _, sd, *_ = _forward(white, np.asarray(shift), self.maps, _numbers(values))
        return field, float(np.log(sd).sum())

    def gradient(
        self, white: np.ndarray, values: State, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of `CarDesign.logp` plus the log Jacobian: in z, in the shift, and in the `SCALARS`.

        The dependences' part is an interpolation, good to about five digits.
        """
        design = self.design
        numbers = _numbers(values)
        shift = np.asarray(shift)
        state = _forward(white, shift, self.maps, numbers)
        field = state[0]
        surprise, pull = design.zeros_gradient(values, field)
        dependence = np.array([values[name] for name in ODDS[1:]], float)
        in_white, in_shift, sums = _backward(state, pull, shift, self.maps, numbers, dependence)
        places, logs = design.wet_gauges
        errors = logs - field.ravel()[places]
        cells = field[0].size
        sums[1] -= errors @ errors / 2
        # The normalisers, and then from the instruments' precisions to their noises.
        for i, count in enumerate((design.wet_count, logs.size, cells, field.size - cells)):
            sums[i] += count / (2 * numbers[i])
        sums[0] *= -2 * numbers.radar / values["radar_noise"]
        sums[1] *= -2 * numbers.gauge / values["gauge_noise"]
        volumes = lattice.log_determinant_slope(field.shape[1], field.shape[2], dependence)
        sums[5:7] += volumes * (0.5, (len(field) - 1) / 2)
        sums[7:] = surprise.sum(), np.vdot(surprise, field)
        return in_white, in_shift, sums


def _numbers(values: State) -> _Numbers:
    radar = (values["radar_exponent"] / values["radar_noise"]) ** 2
    others = (values[name] for name in (*SCALES[2:], "persistence", "mean"))
    return _Numbers(*map(float, (radar, values["gauge_noise"] ** -2.0, *others)))


@njit(cache=True, error_model="numpy")
def _conditional(
    scan: int,
    carried: np.ndarray,
    maps: _Maps,
    numbers: _Numbers,
    centre: np.ndarray,
    sd: np.ndarray,
) -> None:
    """Set one scan of `centre` and `sd`."""
    wet, radar, gauges, logs, guess, usual, degrees, stiffness, curvature, _ = maps
    own = numbers.innovation if scan else numbers.initial
    handed = numbers.persistence if scan else 0.0
    for row in range(carried.shape[1]):
        for column in range(carried.shape[2]):
            at = (np.uint64(scan), row, column)
            prior = own * degrees[at] + numbers.innovation * stiffness[at] + curvature[at]
            seen = numbers.radar * wet[at]
            variance = 1 / (seen + numbers.gauge * gauges[at] + prior)
            expected = guess[at] + handed * (carried[at] - usual[at])
            centre[at] = variance * (seen * radar[at] + numbers.gauge * logs[at] + prior * expected)
            sd[at] = math.sqrt(variance)


@njit(cache=True)
def _forward(
    white: np.ndarray, shift: np.ndarray, maps: _Maps, numbers: _Numbers
) -> tuple[np.ndarray, ...]:
    """Y, its centre and sd, the innovations, S Y, and the derivatives of that in the shift."""
    scans, rows, columns = white.shape
    field = np.empty(white.shape)
    centre = np.empty(white.shape)
    sd = np.empty(white.shape)
    innovations = np.empty(white.shape)
    carried = np.empty(white.shape)
    slopes = np.empty((scans - 1, 2, rows, columns))
    effects = maps.effects
    mean = numbers.mean
    carried[0] = mean
    for scan in range(scans):
        if scan:
            step = shift[min(scan, len(shift)) - 1]
            spline_shift.gather(field[scan - 1], step, carried[scan], slopes[scan - 1])
        _conditional(scan, carried, maps, numbers, centre, sd)
        for row in range(rows):
            for column in range(columns):
                at = (scan, row, column)
                field[at] = centre[at] + sd[at] * white[at]
        for row in range(rows):
            for column in range(columns):
                at = (scan, row, column)
                handed = mean + numbers.persistence * (carried[at] - mean)
                innovations[at] = field[at] - handed - effects[at]
    return field, centre, sd, innovations, carried, slopes


@njit(cache=True)
def _backward(
    state: tuple[np.ndarray, ...],
    pull: np.ndarray,
    shift: np.ndarray,
    maps: _Maps,
    numbers: _Numbers,
    dependence: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Reverse-mode differentiation of `_forward`, given the zeros' gradient `pull` in Y.

    It gives the gradients in z, in the shift, and in the `SCALARS` but for the zeros' two, with
    precisions in place of noises. The last leaves out the normalisers and the gauges' squared
    errors. `pull` is overwritten.
    """
    field, centre, sd, innovations, carried, slopes = state
    wet, radar, gauges, logs, guess, usual, degrees, stiffness, curvature, _ = maps
    scans, rows, columns = field.shape
    in_shift = np.zeros(shift.shape)
    sums = np.zeros(9)
    sent = np.empty((rows, columns))
    for back in range(scans):
        scan = scans - 1 - back
        stage = min(scan, 1)
        own = numbers.innovation if scan else numbers.initial
        handed = numbers.persistence if scan else 0.0
        products = lattice.times(innovations[scan : scan + 1], dependence[stage])[0]
        in_radar = in_gauge = in_own = in_later = in_persistence = in_dependence = 0.0
        for row in range(rows):
            for column in range(columns):
                at = (np.uint64(scan), row, column)
                value = field[at]
                variance = sd[at] ** 2
                product = products[row, column]
                error = wet[at] * (radar[at] - value)
                force = own * product
                total = pull[at] + numbers.radar * error - force
                total += numbers.gauge * (logs[at] - gauges[at] * value)
                pull[at] = total * sd[at]
                # A precision moves Y towards what it vouches for, and shrinks its spread.
                weight = total * variance
                middle = (value + centre[at]) / 2
                common = weight * middle + variance / 2
                unusual = carried[at] - usual[at]
                in_radar += wet[at] * (weight * radar[at] - common) - error * error / 2
                in_gauge += weight * logs[at] - gauges[at] * common
                in_prior = weight * (guess[at] + handed * unusual) - common
                in_own += degrees[at] * in_prior - product * innovations[at] / 2
                in_dependence += innovations[at] * (degrees[at] * innovations[at] - product)
                in_later += stiffness[at] * in_prior
                weight *= own * degrees[at] + numbers.innovation * stiffness[at] + curvature[at]
                in_persistence += force * (carried[at] - numbers.mean) + weight * unusual
                sent[row, column] = handed * (force + weight)
        sums[0] += in_radar
        sums[1] += in_gauge
        sums[2 + stage] += in_own
        sums[3] += in_later
        sums[5 + stage] += own * in_dependence / (2 * max(dependence[stage], 1e-300))
        if scan:
            sums[4] += in_persistence
            step = min(scan, len(shift)) - 1
            for component in range(2):
                into = in_shift[step, component]
                slope = slopes[scan - 1, component]
                for row in range(rows):
                    for column in range(columns):
                        into[row, column] += sent[row, column] * slope[row, column]
            spline_shift.scatter(sent, shift[step], pull[scan - 1])
    return pull, in_shift, sums
