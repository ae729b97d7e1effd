"""A draw of a CAR or separable field from its full conditional. One step draws

1. for each reading a normal pseudo-reading and its precision, given the field;
2. the field together with the linear coefficients, given those (see `conditional`);
3. any gamma weights, which the first two have integrated out.
"""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from rainfield.distributions.field_parts import ColouredRV
from rainfield.errors import some
from rainfield.samplers.field_gibbs.conditional import Conditional, View
from rainfield.samplers.shared.coefficients import Coefficients
from rainfield.samplers.shared.field_likelihood import FieldLikelihood
from rainfield.samplers.shared.fourier_graph import FieldKind, Inputs
from rainfield.samplers.shared.fourier_step import FieldStep, Parameters
from rainfield.samplers.shared.transforms import Point


def _has_innovations(variable: TensorVariable) -> bool:
    op = variable.owner.op
    return isinstance(op, ColouredRV) and op.gridded and variable.ndim == 3


class FieldGibbs(FieldStep):
    """An exact Gibbs step for a `LatticeCAR`, `ShiftedCAR` or `SeparableProcess` (time, y, x).

    It draws the field together with the means, biases and slopes that have normal priors, and
    leaves the other parameters to NUTS. The readings must be conditionally Gaussian.

    Parameters
    ----------
    vars : list, optional
        The variables that it may sample; by default all that it can.
    model, compile_kwargs, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> from rainfield.distributions import LatticeCAR, Tobit
    >>> storm = rf.simulate("advection-diffusion", scans=3, rows=6, columns=6, random_seed=1)
    >>> with rf.StormModel(storm) as model:
    ...     field = LatticeCAR("field", pm.Normal("mean"), 4.0, 0.9, dims=("time", "y", "x"))
    ...     radar = model.observe("radar", Tobit.dist(field, 10.0), scale="log1p")
    ...     trace = pm.sample(step=rf.samplers.FieldGibbs(), progressbar=False)
    """

    name = "field_gibbs"
    kind = FieldKind("LatticeCAR with the dims (time, y, x)", _has_innovations)
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"solver_iterations": (np.int64, [])}

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        super().__init__(vars, model, rng)
        graph = self.graph
        if graph.general_terms:
            names = some(repr(term.name) for term in graph.general_terms)
            raise graph.refusal(f"needs conditionally Gaussian readings, which {names} is not")
        if graph.radar is None:
            raise graph.refusal("needs an instrument that reads most of the cells one by one")
        self.coefficients = Coefficients(graph, self.asked)
        self.assign(self.coefficients.variables)
        self.parameters = Parameters(graph, [], {})
        numbers = range(len(graph.instruments))
        self.likelihood = FieldLikelihood(graph, numbers, compile_kwargs or {}, every_cell=True)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One draw."""
        field = point[self.field_name]
        inputs = self.parameters.inputs(point)
        design = self.coefficients.design(point, inputs)
        views = []
        errors = []
        for number, offsets in enumerate(design.offsets):
            error, precision = self._pseudo_readings(number, field, inputs)
            read = partial(self.likelihood.linear, number, inputs=inputs)
            views.append(View(read, partial(self._spread, number, inputs), offsets, precision))
            errors.append(error)

        coefficients = self.coefficients.of(point)
        prior_mean, prior_sd = self.coefficients.prior(point)
        prior = self.graph.field.owner.op.innovations(field.shape, *inputs.dynamics)
        conditional = Conditional(field.shape, prior, design.mean, prior_sd, views)
        now = conditional.standardised(field, inputs.mean, errors, coefficients - prior_mean)
        d_field, d_coefficients, iterations = conditional.change(now, self.rng)
        point = self.coefficients.at(point, coefficients + d_coefficients)
        point[self.field_name] = field + d_field

        if self.graph.weights:
            point = self.draw_weights(point, self.parameters.inputs(point), self.likelihood)
        return point, [{"solver_iterations": iterations}]

    def _pseudo_readings(
        self, number: int, field: np.ndarray, inputs: Inputs
    ) -> tuple[np.ndarray, np.ndarray]:
        """An instrument's locations less its new pseudo-readings, and their precisions."""
        location = self.likelihood.location(number, field, inputs)
        _, _, sd, nu = inputs.instruments[number]
        readings = self.graph.instruments[number].readings
        values, precision = readings.pseudo_readings(location, sd, nu, self.rng)
        return location - values, np.broadcast_to(precision, values.shape)

    def _spread(self, number: int, inputs: Inputs, weights: np.ndarray, out: np.ndarray) -> None:
        self.likelihood.spread(number, weights, inputs, out)
