"""The ensemble Kalman smoother as a step method, and the Gibbs scheme of Johnson et al. (2021)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pytensor.tensor import TensorVariable

from rainfield import checks
from rainfield.distributions.varying_wind import VaryingWindRV
from rainfield.errors import RainfieldError, some
from rainfield.numerics.advection_diffusion.enks import EnsembleSmoother
from rainfield.numerics.advection_diffusion.evolution import Evolution
from rainfield.numerics.advection_diffusion.stencil import Stencil
from rainfield.numerics.normal import augment
from rainfield.samplers.enks.conjugate import ConjugateUpdates
from rainfield.samplers.shared.fourier_graph import FieldGraph
from rainfield.samplers.shared.fourier_step import FieldStep, Inputs, Parameters
from rainfield.samplers.shared.transforms import Point


@dataclass(kw_only=True)
class EnsembleState(StepMethodState):
    """The smoother remembers nothing from sweep to sweep."""

    tune: bool


class EnKS(FieldStep):
    """The ensemble Kalman smoother, as a step method for an `AdvectionDiffusion` field.

    It imputes the dry readings, and draws the field given all parameters. The draw is exact only in
    the limit of many members, with a full lag and without tapering or inflation.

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
        members: int = 100,
        lag: int = 3,
        taper: float | None = None,
        inflation: float = 1.0,
        model: pm.Model | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        super().__init__(vars, model, rng)
        self.stencil = stencil_in(self.graph)
        self.smoother = EnsembleSmoother(
            self.stencil,
            self.graph.op.grid,
            checks.whole("members", members, 2),
            checks.whole("lag", lag),
            None if taper is None else checks.number("taper", taper, 1),
            checks.number("inflation", inflation, 1, 2),
        )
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
        weighted = np.zeros(field.size)
        precision = np.zeros(field.size)
        completed = []
        for instrument, bias, sd in (
            (self.graph.radar, inputs.radar_bias, inputs.radar_sd),
            (self.graph.gauges, inputs.gauge_bias, inputs.gauge_sd),
        ):
            mean = field.ravel()[instrument.index] + bias
            values = augment(mean, instrument.observed, mean, sd, instrument.limit, 0.0, self.rng)
            completed.append(values)
            weighted += (
                np.bincount(instrument.index, values - bias - inputs.mean, field.size) / sd**2
            )
            precision += np.bincount(instrument.index, minlength=field.size) / sd**2
        y = weighted / np.where(precision > 0, precision, 1)
        evolution = evolution_of(self.graph, inputs)
        with np.errstate(all="ignore"):
            states = self.smoother.draw(
                evolution.p,
                y.reshape(len(field), -1),
                precision.reshape(len(field), -1),
                self.rng,
                evolution.local if evolution.modes else None,
            )
        if not np.isfinite(states[-1]).all():
            raise RainfieldError(
                "The ensemble overflowed, because the stencil amplifies Fourier modes faster "
                "than so few members can correct them. Use more members, a taper, or the sampler "
                "enks-iterated."
            )
        point = {**point, self.field_name: states[1 :: self.stencil.steps, 0] + inputs.mean}
        return self.update(point, inputs, states, completed), [{}]

    def update(
        self, point: Point, inputs: Inputs, states: np.ndarray, completed: list[np.ndarray]
    ) -> Point:
        """Update the parameters, given the states at all steps and the imputed readings."""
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
        self, point: Point, inputs: Inputs, states: np.ndarray, completed: list[np.ndarray]
    ) -> Point:
        """Draw each parameter from its full conditional."""
        evolution = evolution_of(self.graph, inputs)
        return self.conjugate.draw(point, inputs, evolution, states, completed[0], self.rng)


def stencil_in(graph: FieldGraph) -> Stencil:
    """The field's dynamics, which must be advection and diffusion."""
    if not isinstance(graph.op.dynamics, Stencil):
        raise graph.refusal("needs an AdvectionDiffusion field")
    return graph.op.dynamics


def evolution_of(graph: FieldGraph, inputs: Inputs) -> Evolution:
    """The field's dynamics at these inputs."""
    modes = graph.op.modes if isinstance(graph.op, VaryingWindRV) else 0
    return Evolution(stencil_in(graph), graph.op.grid[1:], modes, inputs.dynamics)
