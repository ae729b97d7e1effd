"""The models. Each function takes a Storm and returns a `pm.Model`."""

# Each function hides the package of its name, so reach into a package by `from ... import`.
from rainfield.models.advection_diffusion.model import advection_diffusion
from rainfield.models.car_shift.model import car_shift
from rainfield.models.car_shift.workflow import implied_covariance
from rainfield.models.gauge_regression.kriged_kalman import kriged_kalman
from rainfield.models.gauge_regression.rounded_gauge import rounded_gauge
from rainfield.models.rain_cells.model import rain_cells
from rainfield.models.spectral.model import spectral

__all__ = [
    "advection_diffusion",
    "car_shift",
    "implied_covariance",
    "kriged_kalman",
    "rain_cells",
    "rounded_gauge",
    "spectral",
]
