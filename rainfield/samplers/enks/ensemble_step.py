"""What `EnKS` and `MarginalEnKS` share: their model, and how they say not to trust them."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from rainfield.distributions.fourier_field import SpectralFieldRV
from rainfield.errors import ConvergenceWarning
from rainfield.numerics.ensemble.innovations import Innovations, first_divergence, mean_ratio
from rainfield.samplers.enks.doubling import doubled
from rainfield.samplers.enks.ensemble import Ensemble, Settings
from rainfield.samplers.enks.missing import Missing
from rainfield.samplers.enks.processes import is_process, process_of
from rainfield.samplers.shared.field_likelihood import FieldLikelihood
from rainfield.samplers.shared.fourier_graph import FieldKind
from rainfield.samplers.shared.fourier_step import FieldStep, Parameters
from rainfield.samplers.shared.transforms import Point

STATISTICS: dict[str, Any] = {
    "innovation_ratio": (np.float64, []),
    "filter_diverged": (np.bool_, []),
}
MOST_DIVERGED = 0.05
"""The share of a chain's draws in which the filter may lose track without a warning."""
REMEDY = "Use more members, a taper, or inflation; or the model does not suit the readings."


def diverged(name: str, step: int, ratio: float) -> str:
    """The warning that a filter has lost track."""
    return (
        f"The ensemble filter of {name!r} diverged near step {step}: the squared innovations are "
        f"{ratio:.1f} times their predicted variance, so the ensemble is far too sure of itself. "
        f"{REMEDY}"
    )


class EnsembleStep(FieldStep):
    """A step method that draws the states by the ensemble smoother."""

    parameters: Parameters
    """Each kind of step makes its own, since they move different variables."""

    def __init__(
        self,
        vars: Any,
        settings: Settings,
        model: pm.Model | None,
        compile_kwargs: dict[str, Any] | None,
        rng: Any,
    ) -> None:
        super().__init__(vars, model, rng)
        self.settings = settings
        self.compile_kwargs = compile_kwargs or {}
        self.ensemble = Ensemble(self.graph, self._process, settings)
        self.process = self.ensemble.process
        self.missing = Missing(self.graph)
        self._patience = 0.0

    def kind_among(self, asked: list[TensorVariable], model: pm.Model) -> FieldKind:
        """A field is taken even if `vars` names only its parameters."""
        fields = [v for v in model.free_RVs if isinstance(v.owner.op, SpectralFieldRV)]
        candidates = fields or list(filter(is_process, asked)) or model.free_RVs
        kind, self._process = process_of(candidates, type(self).__name__)
        return kind

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain."""
        super().setup_chain(rng, tune, draws)
        self.tune = True
        self._patience = MOST_DIVERGED * draws

    @cached_property
    def likelihood(self) -> FieldLikelihood:
        """Of all instruments, given the states."""
        numbers = range(len(self.graph.instruments))
        return FieldLikelihood(self.graph, numbers, self.compile_kwargs)

    def completed(self, point: Point) -> Point:
        """With new values of all that the smoother integrates out. This must end every step."""
        if self.graph.weights:
            point = self.draw_weights(point, self.parameters.inputs(point), self.likelihood)
        return self.missing.draw(point, self.rng)

    def judged(self, innovations: Sequence[Innovations]) -> dict[str, Any]:
        """The statistics of one run of the filter. A chain in which many diverge warns, once."""
        lost = first_divergence(innovations)
        if lost and not self.tune and self._patience >= 0:
            self._patience -= 1
            if self._patience < 0:
                message = diverged(self.graph.field.name, *lost)
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return {"innovation_ratio": mean_ratio(innovations), "filter_diverged": bool(lost)}

    def check_members(self, trace: xr.DataTree, **sampling: Any) -> pd.DataFrame:
        """Sample again with twice the members, and compare the two posteriors.

        The ensemble's error falls as it grows, so a posterior that moves is still biased. One that
        stays may yet be biased by a `lag` that is too short, or by dynamics far from linear.

        Parameters
        ----------
        trace : xarray.DataTree
            What `pm.sample` returned with this step method.
        **sampling
            For `pm.sample`. By default the run is as long as that of `trace`.

        Returns
        -------
        pandas.DataFrame
            For each variable, the `shift` of its mean in posterior sds, that shift's Monte Carlo
            `error`, the `sd_ratio` of the new posterior to the old, and whether it has `moved`. An
            array's row is that of the element which moved most surely.

        Warns
        -----
        ConvergenceWarning
            If any variable has moved by more than 0.2 sds, and by more than chance explains.
        """
        settings = self.settings._replace(members=2 * self.settings.members)
        model = self.graph.model
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # this step has given it
            larger = type(self)(
                self.vars, **settings._asdict(), model=model, compile_kwargs=self.compile_kwargs
            )
        return doubled(trace, larger, model, settings.members, sampling)
