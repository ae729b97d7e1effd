"""The models. Each function takes a Storm and returns a `pm.Model`.

`declares`, `Workflow` and `register` add a model of your own.
"""

from rainfield.distributions.censored import CensoredReadings
from rainfield.distributions.observation import Measure, ObservationModel
from rainfield.distributions.tobit import Log1pScale
from rainfield.modelling.declaration import declares
from rainfield.modelling.draws import Draw, Fields
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.priors import parameter
from rainfield.modelling.registry import register
from rainfield.modelling.sampler_kinds import Approximation, Filter, Mcmc, Run, Sampled
from rainfield.modelling.workflow import Workflow
from rainfield.models.advection_diffusion.model import advection_diffusion
from rainfield.models.advection_diffusion.workflow import WORKFLOW as ADVECTION_DIFFUSION
from rainfield.models.car_shift.model import car_shift
from rainfield.models.car_shift.workflow import WORKFLOW as CAR_SHIFT
from rainfield.models.car_shift.workflow import implied_covariance
from rainfield.models.gauge_regression.kriged_kalman import kriged_kalman
from rainfield.models.gauge_regression.rounded_gauge import rounded_gauge
from rainfield.models.gauge_regression.workflow import KRIGED_KALMAN, ROUNDED_GAUGE
from rainfield.models.rain_cells.model import rain_cells
from rainfield.models.rain_cells.workflow import WORKFLOW as RAIN_CELLS
from rainfield.models.spectral.model import spectral
from rainfield.models.spectral.workflow import WORKFLOW as SPECTRAL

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

# Each function hides the package of its name, so reach into a package by `from ... import`.
__all__ = [
    "Approximation",
    "CensoredReadings",
    "Draw",
    "Fields",
    "Filter",
    "Fitted",
    "Log1pScale",
    "Mcmc",
    "Measure",
    "ObservationModel",
    "Run",
    "Sampled",
    "Workflow",
    "advection_diffusion",
    "car_shift",
    "declares",
    "implied_covariance",
    "kriged_kalman",
    "parameter",
    "rain_cells",
    "register",
    "rounded_gauge",
    "spectral",
]
