"""What fitting, prediction and comparison ask of a model, so that they never need its name."""

from collections.abc import Callable

from rainfield.modelling.protocols.describing import Describing
from rainfield.modelling.protocols.grids import GridPrediction
from rainfield.modelling.protocols.points import PointPrediction
from rainfield.modelling.protocols.simulating import Simulating


class Workflow(GridPrediction, PointPrediction, Simulating, Describing):
    """A model together with its samplers and the way it predicts.

    A subclass needs only `build`, the model's function, and the method `generated_quantities`. It
    is then sampled by NUTS, and predicts at gauges; and on the grid, if its draws have `rain`.
    Whatever it has no method for, such as `forecast` or `simulate`, is refused by name.

    Examples
    --------
    A model whose draws say that the rain is the radar times an unknown factor:

    >>> import numpy as np
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> from rainfield.models import Draw, Workflow, declares
    >>> @declares("factor")
    ... def factor(storm):
    ...     radar = storm.radar.values[:, *storm.gauge_cells]
    ...     with pm.Model() as model:
    ...         pm.Normal("gauge", pm.LogNormal("factor") * radar, 1, observed=storm.gauge.values)
    ...     return model
    >>> class Factor(Workflow):
    ...     build = factor
    ...     def generated_quantities(self, model):
    ...         radar = model.declaration.storm.radar.values
    ...         return lambda values: Draw(rain=values["factor"] * radar)
    >>> storm = rf.simulate("rounded-gauge", random_seed=1)
    >>> draw = Factor().generated_quantities(factor(storm))({"factor": 2.0})
    >>> np.allclose(draw.rain, 2 * storm.radar)
    True
    """


def overrides(workflow: Workflow, method: Callable[..., object]) -> bool:
    """Whether a workflow has its own version of a default, such as `Workflow.forecast`."""
    return getattr(type(workflow), method.__name__) is not method
