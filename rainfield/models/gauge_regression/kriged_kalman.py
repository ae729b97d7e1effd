"""The Bayesian Kriged-Kalman model of Sahu, Jona Lasinio, Orasi and Mardia (2005)."""

from numbers import Real

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import declares
from rainfield.modelling.priors import Prior, parameter, positive_parameter
from rainfield.modelling.storm_model.model import StormModel, enclosing_model
from rainfield.models.gauge_regression.equations import (
    correlation,
    kriging_functions,
    regression_mean,
)
from rainfield.models.gauge_regression.inputs import Depths, Network

_PAPER_DECAY = 0.05
"""Per km: the spatial decay that the paper chooses."""
_LEAST_BASIS_DECAY = 1e-6
"""Per km. The maps come from the inverse of a correlation matrix, which is singular at zero."""


@declares("kriged-kalman")
def kriged_kalman(
    storm: Storm,
    *,
    functions: int = 5,
    basis_decay: float | None = None,
    power: float = 0.0,
    censored: bool = True,
    resolution: Depths = None,
    rounded_steps: int = 10,
    thresholds: Depths = None,
    dry_depth: float = 0.02,
    radar_floor: float = 0.1,
    radar_slope: Prior = "Normal(0, 100)",
    noise_variance: Prior = "InverseGamma(2, 1)",
    process_variance: Prior = "InverseGamma(2, 1)",
    spatial_decay: Prior = "LogNormal(-3, 1.5)",
    first_weight_sd: float = 100.0,
    walk_degrees: int | None = None,
    walk_rate: float = 0.01,
) -> pm.Model:
    """Log gauge depths as smooth maps with random-walk weights, the log radar, and a residual.

    The likelihood is interval-censored, because a gauge rounds its depth. This is the Kriged-Kalman
    model of Sahu et al. (2005). Its H, α, Q_η and γ are the variables `kriging_functions`,
    `weights`, `walk_precision` and `process`.

    Parameters
    ----------
    storm : Storm
        The radar and gauge readings.
    functions : int
        The number p of maps, which are the network's first principal kriging functions.
    basis_decay : float, optional
        Their decay rate per km: by default `spatial_decay` if that is fixed, and otherwise 0.05.
    power, censored, resolution, rounded_steps, thresholds, dry_depth, radar_floor : optional
        As for `rounded_gauge`.
    radar_slope : float or prior
        β_1. Here and below, a number fixes a parameter, and text such as "Normal(0, 1)" is its
        prior.
    noise_variance, process_variance : float or prior
        σ_ε² and σ_γ².
    spatial_decay : float or prior
        The residual's decay rate φ, per km.
    first_weight_sd : float
        √C_α, the prior sd of the first scan's weights.
    walk_degrees, walk_rate : optional
        2a_η (by default p) and b_η, of the Wishart prior on Q_η.

    Returns
    -------
    pymc.Model
        The model, for `rainfield.fit` or for PyMC's own functions.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> rf.models.kriged_kalman(storm, functions=3)["kriging_functions"].get_value().shape
    (11, 3)
    """
    network = Network(
        storm, censored, resolution, rounded_steps, thresholds, dry_depth, radar_floor, power
    )
    p = _checked_functions(functions, network)
    walk_degrees = p if walk_degrees is None else checks.whole("walk_degrees", walk_degrees, p)
    walk_rate = checks.positive("walk_rate", walk_rate)
    first_weight_sd = checks.positive("first_weight_sd", first_weight_sd)
    basis_decay = _checked_basis_decay(basis_decay, spatial_decay)
    coords = network.coords | {"basis": range(p), "other_basis": range(p)}

    with StormModel(network.observed(), coords=coords, model=enclosing_model()) as model:
        radar, distance, _, site_of = network.data()

        # A few smooth maps, eq. 7. Predictions need their decay, to extend them between the gauges.
        decay = pm.Data("basis_decay", basis_decay)
        maps = kriging_functions(decay.get_value(), network.distance, p)
        basis = pm.Data("kriging_functions", maps, dims=("site", "basis"))

        # Their weights follow a random walk, eq. 8, from a vague start.
        scale = np.eye(p) / (2 * walk_rate)
        precision = pm.Wishart("walk_precision", walk_degrees, scale, dims=("basis", "other_basis"))
        first_sd = pm.Data("first_weight_sd", first_weight_sd)
        weights = pm.MvGaussianRandomWalk(
            "weights",
            mu=np.zeros(p),
            tau=precision,
            init_dist=pm.MvNormal.dist(np.zeros(p), chol=first_sd * np.eye(p)),
            steps=storm.shape[0] - 1,
            dims=("time", "basis"),
        )

        # What the maps leave is correlated in space, eq. 6, and new at every scan.
        process_variance = positive_parameter("process_variance", process_variance)
        spatial_decay = positive_parameter("spatial_decay", spatial_decay)
        in_space = process_variance * correlation(spatial_decay, distance)
        process = pm.MvNormal("process", mu=0, cov=in_space, dims=("time", "site"))

        # The two act as an intercept that varies, eq. 5. Each gauge adds its own noise, eq. 4, and
        # then rounds its depth.
        radar_slope = parameter("radar_slope", radar_slope if network.has_radar else 0.0)
        noise_variance = positive_parameter("noise_variance", noise_variance)
        intercept = (weights @ basis.T + process)[:, site_of]
        mean = regression_mean(intercept, radar_slope, radar)
        gauge = network.rounded(mean, pt.sqrt(noise_variance))
        model.observe("gauge", gauge, scale=network.in_mm, dim="reading")
    return model


def _checked_basis_decay(basis_decay: float | None, spatial_decay: Prior) -> float:
    """The maps are built once, so their decay must be a number even if the residual's is not."""
    if basis_decay is None:
        fixed = isinstance(spatial_decay, Real)
        basis_decay = checks.positive("spatial_decay", spatial_decay) if fixed else _PAPER_DECAY
    return float(checks.number("basis_decay", basis_decay, _LEAST_BASIS_DECAY))


def _checked_functions(functions: int, network: Network) -> int:
    if checks.whole("functions", functions, 1) > len(network.sites):
        raise RainfieldError(
            f"{functions} kriging functions need gauges with readings at {functions} different "
            f"places or more, and this storm has {len(network.sites)}. Set functions to "
            f"{len(network.sites)} or fewer, or use rounded-gauge."
        )
    if network.storm.shape[0] < 2:
        raise RainfieldError(
            "A random walk needs two scans or more. Give more, or use rounded-gauge."
        )
    return int(functions)
