"""The models. Each function takes a Storm and returns a `pm.Model`."""

from rainfield.errors import unknown
from rainfield.models.advection_diffusion import FAMILY as _ADVECTION_DIFFUSION
from rainfield.models.advection_diffusion import advection_diffusion
from rainfield.models.car_shift import FAMILY as _CAR_SHIFT
from rainfield.models.car_shift import car_shift
from rainfield.models.car_shift_family import implied_covariance
from rainfield.models.family import Family
from rainfield.models.kriged_kalman import FAMILY as _KRIGED_KALMAN
from rainfield.models.kriged_kalman import kriged_kalman
from rainfield.models.rain_cells import FAMILY as _RAIN_CELLS
from rainfield.models.rain_cells import rain_cells
from rainfield.models.rounded_gauge import FAMILY as _ROUNDED_GAUGE
from rainfield.models.rounded_gauge import rounded_gauge
from rainfield.models.spectral import spectral
from rainfield.models.spectral_family import FAMILY as _SPECTRAL

__all__ = [
    "advection_diffusion",
    "car_shift",
    "implied_covariance",
    "kriged_kalman",
    "rain_cells",
    "rounded_gauge",
    "spectral",
]

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        _ADVECTION_DIFFUSION,
        _ROUNDED_GAUGE,
        _KRIGED_KALMAN,
        _CAR_SHIFT,
        _RAIN_CELLS,
        _SPECTRAL,
    )
}


def family_named(name: str) -> Family:
    """The model of this name, with its samplers and predictions."""
    name = str(name).replace("_", "-")
    if name not in FAMILIES:
        raise unknown("model", name, FAMILIES)
    return FAMILIES[name]
