"""Each gauge given all else, and each scan given the earlier ones.

The field is Markov, but not normal given the zeros. So only the gauge's own cell is integrated
out, at every scan, by quadrature given the rest of the field.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_expit

from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.modelling.holdout import Holdout, LeftOut, Origin
from rainfield.models.car_shift.inputs import design_of
from rainfield.models.car_shift.prediction import fields_from, gauge_readings, radar_readings
from rainfield.numerics import markov_grid
from rainfield.numerics.car_shift import lattice, shifts
from rainfield.numerics.car_shift.design import (
    ABSENT,
    CarDesign,
    dynamics_of,
    forces_of,
    zero_logit,
)
from rainfield.numerics.car_shift.updates import update_field
from rainfield.numerics.values import Values

_NODES = 32
"""Of the quadrature, for each gauge and scan."""
_REACH = 6.0
"""How far the nodes reach, in sds of the normal part of the cell's conditional distribution."""
_PASSES = np.tile([0.85, 0.85, 0.85, 0.5, 0.0], 8)
"""The overrelaxation of each Gibbs pass that makes the field forget the later scans."""


class CarShiftHoldout(Holdout):
    """For every form of the shift."""

    sees_later_scans = True

    def gauges(
        self, fit: Fitted, replicates: int, rng: np.random.Generator
    ) -> Iterator[LeftOut] | None:
        if "gauge_noise" not in fit.kept:
            return None
        design = design_of(fit.storm, fit.settings)
        return (left_out(design, _whole(v), replicates, rng) for v in each_draw(fit.kept))

    def forecasts(
        self, fit: Fitted, origins: Sequence[Origin], members: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Each draw's field is sampled again, given the scans up to the origin."""
        whole = design_of(fit.storm, fit.settings)
        for origin in origins:
            design = replace(
                whole,
                reflectivity=whole.reflectivity[: origin.scan + 1],
                gauge=whole.gauge[: origin.scan + 1],
                change_covariates=whole.change_covariates[:, : origin.scan],
            )
            draws = map(_whole, fit.draws(members, rng))
            yield np.array([_forecast(design, whole, v, origin.steps, rng) for v in draws])


def left_out(
    design: CarDesign, values: Values, replicates: int, rng: np.random.Generator
) -> LeftOut:
    """One draw's prediction of each gauge, given the field outside that gauge's cell."""
    at = (slice(None), *design.gauge_cells)
    current = values["log_rain"][at]
    evidence = design.evidence(values)
    diagonal, coupling, pull = _prior_at_gauges(design, values)
    # The cell's readings without the gauge's own, as a function of the change in its value.
    wet = design.gauge > 0
    dry = design.gauge == 0
    noise = values["gauge_noise"]
    logs = np.log(np.where(wet, design.gauge, 1))
    precision = evidence.precision[at] - wet / noise**2
    pull = pull + precision * current - evidence.information[at] + logs / noise**2
    diagonal = diagonal + precision
    change = _nodes(diagonal, coupling, pull)
    nodes = current[..., None] + change

    def of_zeros(instrument: str, zeros: np.ndarray, others: np.ndarray) -> np.ndarray:
        logit = zero_logit(values, instrument, nodes)
        return zeros[..., None] * log_expit(logit) + others[..., None] * log_expit(-logit)

    without = -change * (pull[..., None] + diagonal[..., None] * change / 2)
    without += of_zeros("radar", evidence.radar[at] > 0, evidence.radar[at] < 0)
    without += of_zeros("gauge", evidence.dry_gauges[at] - dry, evidence.wet_gauges[at] - wet)
    errors = (logs[..., None] - nodes) / noise
    own = of_zeros("gauge", dry, wet) - wet[..., None] * (errors**2 / 2 + np.log(noise))
    sums, both = (markov_grid.forward(change, part, coupling) for part in (without, without + own))
    field = current + markov_grid.draw(change, sums, coupling, replicates, rng)
    readings = gauge_readings(values, field)
    return LeftOut(markov_grid.log_total(both) - markov_grid.log_total(sums), readings.draw(rng))


def _prior_at_gauges(design: CarDesign, values: Values) -> tuple[np.ndarray, ...]:
    """The prior's precision in each gauge's cell, that with the next scan, and its pull there."""
    scans, *shape = design.wet.shape
    cells = design.gauge_cells
    dynamics = dynamics_of(values)
    shift = design.shift(values)
    persistence, (first, later), (_, dependence) = dynamics
    pull = forces_of(design.innovations(values, shift), dynamics, shift)[1][:, *cells]
    diagonal = np.outer([first] + [later] * (scans - 1), lattice.degrees(*shape)[cells])
    coupling = np.empty((scans - 1, diagonal.shape[1]))
    own = (np.arange(cells[0].size), *cells)
    impulses = np.zeros((cells[0].size, *shape))
    impulses[own] = 1
    for step in range(min(len(shift), scans - 1)):
        carried = persistence * shifts.carry(impulses, shift[step : step + 1])
        force = later * lattice.times(carried, dependence)
        served = slice(step, step + 1 if len(shift) > 1 else scans - 1)
        diagonal[served] += np.einsum("jyx,jyx->j", carried, force)
        coupling[served] = -force[own]
    return diagonal, coupling, pull


def _nodes(diagonal: np.ndarray, coupling: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Changes (time, gauge, node) that span both no change and the mean without the gauge."""
    scans = np.arange(len(diagonal))
    precision = np.zeros((diagonal.shape[1], scans.size, scans.size))
    precision[:, scans, scans] = diagonal.T
    precision[:, scans[1:], scans[:-1]] = precision[:, scans[:-1], scans[1:]] = coupling.T
    covariance = np.linalg.inv(precision)
    centre = -np.einsum("jst,tj->sj", covariance, pull)
    reach = _REACH * np.sqrt(np.einsum("jtt->tj", covariance))
    return np.linspace(centre.clip(max=0) - reach, centre.clip(0) + reach, _NODES, axis=-1)


def _forecast(
    design: CarDesign, whole: CarDesign, values: Values, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """What the radar reads after the scans of `design`, which are the first of `whole`."""
    scans = len(design.wet)
    dynamics = dynamics_of(values)
    field = values["log_rain"][:scans].copy()
    shift = whole.shift(values)[:scans]
    innovations = design.innovations(values | {"log_rain": field}, shift)
    everywhere = np.ones(_PASSES.size, bool)
    update_field(
        field, innovations, shift, dynamics, design.evidence(values), _PASSES, everywhere, rng
    )
    white = rng.standard_normal((1 + steps, *field.shape[1:]))
    forcing = whole.forcing(values)[scans]
    later = fields_from(white, values, forcing, shift[-1:], first=field[-1])[1:]
    return radar_readings(design, values, later).draw(rng)


def _whole(values: Values) -> Values:
    return ABSENT | values | {"log_rain": values["log_rain"].astype(float)}
