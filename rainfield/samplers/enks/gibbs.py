"""The ensemble Kalman smoother as a step method, and the Gibbs scheme of Johnson et al. (2021).

A censored reading is not Gaussian, so no Kalman smoother can take it. But given the value that it
would have had without censoring, the model is linear and Gaussian: the paper's (12). The same
holds for rounded readings, for Student's errors given their weights, and for zeros; see
`numerics.latent_readings`.

One sweep draws

1. those pseudo-readings, given the field (section 5.1);
2. the states at every step, given them, by the smoother of `numerics.advection_diffusion.enks`;
3. the parameters, given the states, by the updates of `conjugate`. `EnKS` leaves this to others.

Step 2 is approximate, and step 3 takes its states for known. So the chain's limit is not quite the
posterior; `iterated` mends that.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pytensor.tensor import TensorVariable

from rainfield import checks
from rainfield.distributions.varying_wind import evolution_of
from rainfield.errors import RainfieldError, some
from rainfield.numerics.advection_diffusion.enks import LAG, MEMBERS, EnsembleSmoother
from rainfield.samplers.enks.conjugate import ConjugateUpdates
from rainfield.samplers.enks.kernel_check import checked_stencil
from rainfield.samplers.enks.readings import Completed, GaussianReadings
from rainfield.samplers.shared.fourier_graph import Inputs
from rainfield.samplers.shared.fourier_step import FieldStep, Parameters
from rainfield.samplers.shared.transforms import Point


@dataclass(kw_only=True)
class EnsembleState(StepMethodState):
    """The smoother remembers nothing from sweep to sweep."""

    tune: bool


class EnKS(FieldStep):
    """The ensemble Kalman smoother, as a step method for an `AdvectionDiffusion` field.

    It imputes the dry readings, and draws the field given all parameters. The draw is exact only in
    the limit of many members, with a full lag and without tapering or inflation.

    Any number of instruments may read any linear function of the field. Their errors may be normal
    or Student's, and censored, rounded or zero-inflated.

    Parameters
    ----------
    vars : list, optional
        The field.
    members : int
        The ensemble's size.
    lag : int
        How many earlier scans each scan updates.
    taper : float, optional
        The localisation radius, in grid cells.
    inflation : float
        The factor on the ensemble's spread before each scan.
    model, compile_kwargs, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> storm = rf.simulate("advection-diffusion", scans=3, rows=6, columns=6, random_seed=1)
    >>> with rf.models.advection_diffusion(storm):
    ...     trace = pm.sample(step=rf.samplers.EnKS(members=50), progressbar=False)
    """

    name = "enks"
    _state_class = EnsembleState

    def __init__(
        self,
        vars: Any = None,
        *,
        members: int = MEMBERS,
        lag: int = LAG,
        taper: float | None = None,
        inflation: float = 1.0,
        model: pm.Model | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        super().__init__(vars, model, rng)
        self.stencil = checked_stencil(self.graph)
        self.smoother = EnsembleSmoother(
            self.graph.op.grid[1:],
            checks.whole("members", members, 2),
            checks.whole("lag", lag),
            None if taper is None else checks.number("taper", taper, 1),
            checks.number("inflation", inflation, 1, 2),
        )
        self.readings = GaussianReadings(self.graph, compile_kwargs or {})
        self.parameters = Parameters(self.graph, [], compile_kwargs or {})
        taken = self.updated()
        if vars is not None and (left := [v for v in self.asked if v not in taken]):
            raise self.graph.refusal(f"has no update for {some(left)}")
        self.assign(taken)

    def updated(self) -> list[TensorVariable]:
        """The parameters that this step updates beside the field."""
        return []

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One sweep."""
        inputs = self.parameters.inputs(point)
        field = point[self.field_name]
        completed = self.readings.complete(field, inputs, self.rng)
        y, precision = self.readings.pool(completed, field, inputs, self.rng)
        evolution = evolution_of(self.graph.op, inputs.dynamics)
        with np.errstate(all="ignore"):
            states = self.smoother.draw(evolution, y, precision, self.rng)
        if not np.isfinite(states[-1]).all():
            raise RainfieldError(
                "The ensemble overflowed, because the stencil amplifies Fourier modes faster "
                "than so few members can correct them. Use more members, a taper, or the sampler "
                "enks-iterated."
            )
        point = {**point, self.field_name: self.stencil.at_scans(states) + inputs.mean}
        point = self.update(point, inputs, states, completed)
        if self.graph.weights:
            inputs = self.parameters.inputs(point)
            point = self.draw_weights(point, inputs, self.readings.likelihood)
        return point, [{}]

    def update(
        self, point: Point, inputs: Inputs, states: np.ndarray, completed: list[Completed]
    ) -> Point:
        """Update the parameters, given the states at all steps and the pseudo-readings."""
        return point


class EnKSGibbs(EnKS):
    """The sampler of Johnson et al. (2021): `EnKS`, then conjugate updates given all time steps.

    It updates the mean, the radar's bias, the persistence and the diffusion where their priors are
    normal or truncated normal, an AR(1) velocity, and the amplitudes of a wind that varies in
    space. `pm.sample` assigns other steps to the other parameters.

    Parameters
    ----------
    vars : list, optional
        The variables to sample. One without a conjugate update is an error.
    members, lag, taper, inflation : optional
        As for `EnKS`.
    model, compile_kwargs, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> storm = rf.simulate("advection-diffusion", scans=3, rows=6, columns=6, random_seed=1)
    >>> with rf.models.advection_diffusion(storm):
    ...     trace = pm.sample(step=rf.samplers.EnKSGibbs(), progressbar=False)
    """

    name = "enks_gibbs"

    def updated(self) -> list[TensorVariable]:
        """The parameters with conjugate updates."""
        self.conjugate = ConjugateUpdates(self, self.parameters, self.asked)
        return list(self.conjugate.variables.values())

    def update(
        self, point: Point, inputs: Inputs, states: np.ndarray, completed: list[Completed]
    ) -> Point:
        """Draw each parameter from its full conditional."""
        return self.conjugate.draw(point, inputs, states, completed, self.rng)
