"""The models by name."""

from rainfield.errors import unknown
from rainfield.models.advection_diffusion.workflow import WORKFLOW as ADVECTION_DIFFUSION
from rainfield.models.car_shift.workflow import WORKFLOW as CAR_SHIFT
from rainfield.models.gauge_regression.workflow import KRIGED_KALMAN, ROUNDED_GAUGE
from rainfield.models.rain_cells.workflow import WORKFLOW as RAIN_CELLS
from rainfield.models.spectral.workflow import WORKFLOW as SPECTRAL
from rainfield.models.workflow import Workflow

WORKFLOWS: dict[str, Workflow] = {
    workflow.name: workflow
    for workflow in (
        ADVECTION_DIFFUSION,
        ROUNDED_GAUGE,
        KRIGED_KALMAN,
        CAR_SHIFT,
        RAIN_CELLS,
        SPECTRAL,
    )
}


def workflow_named(name: str) -> Workflow:
    """The model of this name, with its samplers and predictions."""
    name = str(name).replace("_", "-")
    if name not in WORKFLOWS:
        raise unknown("model", name, WORKFLOWS)
    return WORKFLOWS[name]
