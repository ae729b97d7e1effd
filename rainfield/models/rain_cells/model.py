"""The rain-cell model of Cornford (2004) and Botnen (2009)."""

import pymc as pm
import pytensor.tensor as pt

from rainfield import checks
from rainfield.data.storm import Storm, require_radar
from rainfield.distributions.rain_cells import cell_paths, radar_readings, rain_of
from rainfield.modelling.declaration import declares
from rainfield.modelling.priors import Prior, parameter, positive_parameter
from rainfield.modelling.storm_model.model import StormModel, enclosing_model
from rainfield.models.rain_cells.inputs import Geometry

_CRITICAL_PIXELS = 0.4
"""The default critical width, in pixels. A narrower cell can hide between their centres."""


@declares("rain-cells")
def rain_cells(
    storm: Storm,
    *,
    cells: int = 50,
    elliptical: bool = True,
    height: Prior = 2.0,
    height_spread: Prior = 1.0,
    width: Prior = 4.0,
    width_spread: Prior = 0.7,
    shape_spread: Prior = 0.5,
    centre_change: Prior = 3.0,
    height_change: Prior = 0.7,
    width_change: Prior = 0.3,
    shape_change: Prior = 0.4,
    lifetime: Prior = 6.0,
    birth_rate: Prior = 2.0,
    wind_sd: Prior = 40.0,
    wind_change: Prior = 8.0,
    eddy_sd: Prior = 8.0,
    eddy_change: Prior = 4.0,
    eddy_length: float | None = None,
    divergent_share: float = 0.1,
    radar_sd: Prior = 0.05,
    radar_relative_sd: Prior = 0.4,
    critical_rate: float = 0.1,
    critical_width: float | None = None,
) -> pm.Model:
    """Rain as a sum of Gaussian rain cells that drift with a smooth wind, change, die and are born.

    The radar's likelihood is censored where it reads dry, and its errors grow with the rain. Gauges
    are not used. The model follows Cornford (2004) and Botnen (2009).

    Parameters
    ----------
    storm : Storm
        The radar and gauge readings.
    cells : int
        The most rain cells at one time, N.
    elliptical : bool
        False gives circular rain cells.
    height, width : float or prior
        A new rain cell's median peak rate h in mm/h, and its median width w in km. The filters need
        a number for every parameter; NUTS also takes priors.
    height_spread, width_spread, shape_spread : float or prior
        The sds of its log height, its log width, and its stretch and shear.
    centre_change, height_change, width_change, shape_change : float or prior
        The sds of random walks over one hour: σ_c in km, and σ_h and σ_w on the log scale.
    lifetime, birth_rate : float or prior
        The mean time to a sudden death in hours, and births per hour.
    wind_sd, eddy_sd : float or prior
        Prior sds of the uniform wind and of its eddies, in km/h.
    wind_change, eddy_change : float or prior
        The sds σ_u of their changes over one hour, in km/h.
    eddy_length : float, optional
        The eddies' correlation length in km; by default half the grid's longer side.
    divergent_share : float
        The share of the eddies' energy that is not rotational.
    radar_sd, radar_relative_sd : float or prior
        The sd of the radar's error: in mm/h where it is dry, plus this share of the rain.
    critical_rate, critical_width : float
        A rain cell ends below R_crit in mm/h, or w_crit in km (by default 0.4 grid cells).

    Returns
    -------
    pymc.Model
        The model, for `rainfield.fit` or for PyMC's own functions.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> len(rf.models.rain_cells(storm, cells=20).coords["cell"])
    20
    """
    require_radar(storm)
    geometry = Geometry(storm, cells, elliptical, eddy_length, divergent_share)
    if critical_width is None:
        critical_width = _CRITICAL_PIXELS * float(geometry.grid.pixel.mean())
    critical_width = checks.number("critical_width", critical_width)
    critical_rate = checks.positive("critical_rate", critical_rate)

    with StormModel(storm, coords=geometry.coords, model=enclosing_model()) as model:
        parameters = [
            # What a newborn cell is like.
            positive_parameter("height", height),
            positive_parameter("height_spread", height_spread),
            positive_parameter("width", width),
            positive_parameter("width_spread", width_spread),
            positive_parameter("shape_spread", shape_spread),
            # How a cell changes, and how long it lasts.
            positive_parameter("centre_change", centre_change),
            positive_parameter("height_change", height_change),
            positive_parameter("width_change", width_change),
            positive_parameter("shape_change", shape_change),
            positive_parameter("lifetime", lifetime),
            # The uniform wind and its eddies.
            positive_parameter("wind_sd", wind_sd),
            positive_parameter("wind_change", wind_change),
            positive_parameter("eddy_sd", eddy_sd),
            positive_parameter("eddy_change", eddy_change),
            # The radar's errors, and where cells begin and end.
            positive_parameter("radar_sd", radar_sd),
            parameter("birth_rate", birth_rate, low=0),
            parameter("radar_relative_sd", radar_relative_sd, low=0),
            parameter("critical_rate", critical_rate, low=0),
            parameter("critical_width", critical_width, low=0),
        ]
        # The equations of birth, motion and death, which filters and forecasts run in NumPy.
        process = geometry.process({variable.name: variable for variable in parameters}, pt)

        # The wind u: a Gaussian process, whose modes' weights walk at random (Botnen's eq. 15).
        gusts = pm.Normal("gusts", dims=("time", "mode"))
        steps = gusts * process.gust_sd(storm.shape[0])
        advection = pm.Deterministic("advection", steps.cumsum(0), dims=("time", "mode"))
        pm.Deterministic("velocity", advection @ geometry.mean_wind, dims=("time", "component"))

        # The cells that it carries: c(t) = c(t − 1) + δ u(t) + ε, and h and w walk (eqs. 12 to 14).
        paths = cell_paths("cells", process, advection, dims=("time", "cell", "property"))
        pm.Deterministic("active_cells", process.active(paths).sum(-1), dims="time")

        # The rain R is their sum (eq. 10), and the radar reads it with an error.
        rain = geometry.flipped(rain_of(paths, process))
        model.observe("radar", radar_readings(rain, process.error), dim="radar_dim_0")
    return model
