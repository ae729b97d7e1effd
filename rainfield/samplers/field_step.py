"""What the step methods for a spectral field share."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.tensor import TensorVariable

from rainfield.samplers.structure import Structure


class FieldStep(BlockedStep):
    """A step for a model's field, and perhaps for some of its parameters."""

    name: str

    def __init__(self, vars: Any, model: pm.Model | None, rng: Any) -> None:
        model = pm.modelcontext(model)
        asked = None if vars is None else list(np.atleast_1d(np.array(vars, object)))
        self.structure = Structure(model, type(self).__name__)
        self.field_name: str = model.rvs_to_values[self.structure.field].name
        self.asked: list[TensorVariable] = [
            v
            for v in model.free_RVs
            if v is not self.structure.field
            and (asked is None or v in asked or model.rvs_to_values[v] in asked)
        ]
        """The parameters among `vars`; without `vars`, all."""
        self.rng = np.random.default_rng(rng)
        self.tune = True

    def assign(self, parameters: list[TensorVariable]) -> None:
        """Tell PyMC that this step samples the field and these parameters."""
        values = self.structure.model.rvs_to_values
        self.vars = [values[variable] for variable in (self.structure.field, *parameters)]

    def normal_prior(self, variable: TensorVariable) -> tuple[float, ...] | None:
        """Mean, sd, lower and upper limit, if a scalar's prior is a fixed (truncated) normal."""
        node, model = variable.owner, self.structure.model
        if variable.ndim or not isinstance(node.op, pm.Normal | pm.TruncatedNormal):
            return None
        values = [self.structure.constant(p) for p in node.op.dist_params(node)]
        if any(value is None for value in values):
            return None
        if len(values) == 2 and model.rvs_to_transforms[variable] is not None:
            return None
        return (*map(float, np.array(values)), -np.inf, np.inf)[:4]
