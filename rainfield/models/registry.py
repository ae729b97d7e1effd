"""The models by name."""

from rainfield.errors import unknown
from rainfield.models.advection_diffusion.workflow import FAMILY as ADVECTION_DIFFUSION
from rainfield.models.car_shift.workflow import FAMILY as CAR_SHIFT
from rainfield.models.gauge_regression.workflow import KRIGED_KALMAN, ROUNDED_GAUGE
from rainfield.models.rain_cells.workflow import FAMILY as RAIN_CELLS
from rainfield.models.spectral.workflow import FAMILY as SPECTRAL
from rainfield.models.workflow import Family

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        ADVECTION_DIFFUSION,
        ROUNDED_GAUGE,
        KRIGED_KALMAN,
        CAR_SHIFT,
        RAIN_CELLS,
        SPECTRAL,
    )
}


def family_named(name: str) -> Family:
    """The model of this name, with its samplers and predictions."""
    name = str(name).replace("_", "-")
    if name not in FAMILIES:
        raise unknown("model", name, FAMILIES)
    return FAMILIES[name]
