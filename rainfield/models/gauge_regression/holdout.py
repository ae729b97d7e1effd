"""Each gauge given the others, with the process, the weights and the coefficients integrated out.

rounded-gauge:  Σ = σ_v² R_t ⊗ R_s + σ_ε² I
kriged-kalman:  Σ = min(s, t) ⊗ H Q_η⁻¹ H' + C_α 11' ⊗ H H' + I ⊗ (σ_γ² R_s + σ_ε² I)
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from rainfield.distributions.observation import MOST_RAIN
from rainfield.distributions.rounded import RoundedReadings, as_rate
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.modelling.holdout import LONGEST, Deviance, Holdout, LeftOut, Redraw, normal_priors
from rainfield.models.gauge_regression.equations import correlation, kriging_functions
from rainfield.models.gauge_regression.inputs import Network, radar_regression
from rainfield.models.gauge_regression.replicates import redrawn
from rainfield.numerics import held_out
from rainfield.numerics.gauge_regression import rounding
from rainfield.numerics.kriging import Kriging
from rainfield.numerics.normal import draw_between
from rainfield.numerics.values import Values

_DENSE_READINGS = 1500
"""The marginal deviance factorises a dense covariance for each draw, so it stops at so many."""
_SLIGHT_LEVERAGE = 0.1
"""A gauge with no more leverage than this on the kriging functions keeps the fitted ones."""


class RegressionHoldout(Holdout):
    """For both regressions of the gauges on the radar."""

    def gauges(
        self, fit: Fitted, replicates: int, rng: np.random.Generator
    ) -> Iterator[LeftOut] | None:
        network = Network.of(fit.storm, fit.settings)
        if fit.storm.shape[0] > LONGEST:
            return None
        priors = normal_priors(fit, "intercept", "radar_slope")
        maps = fold_functions(network, fit)
        draws = each_draw(fit.kept)
        return (_left_out(network, values, priors, maps, replicates, rng) for values in draws)

    def deviance(self, fit: Fitted) -> Deviance | None:
        """A normal density, if no reading is censored or rounded."""
        network = Network.of(fit.storm, fit.settings)
        lower, z = _limits(network)
        seen = np.isfinite(network.depth[:, network.used])
        if (lower != z)[seen].any() or z.size > _DENSE_READINGS:
            return None
        jacobian = np.sum(network.scale.log_slope(z[seen]) + np.log(network.hours))

        def of(values: Values) -> float:
            in_time, in_space, white, loadings = _covariance(network, values)
            flat = loadings.reshape(len(loadings), z.size)
            whole = np.kron(in_time, in_space) + np.kron(np.eye(len(z)), white) + flat.T @ flat
            root = np.linalg.cholesky(whole[np.ix_(seen.ravel(), seen.ravel())])
            normal = stats.multivariate_normal(None, stats.Covariance.from_cholesky(root))
            return -2 * (normal.logpdf((z - radar_regression(values))[seen]) + jacobian)

        draws = each_draw(fit.kept)
        learnt = set(fit.group("posterior").data_vars) & set(draws[0])
        mean = draws[0] | {str(name): fit.kept[name].mean("sample").values for name in learnt}
        return Deviance(np.array([of(values) for values in draws]), of(mean))


class KrigedKalmanHoldout(RegressionHoldout):
    """For the regression whose replicates have a new residual."""

    def replicates(self, fit: Fitted) -> Redraw:
        """Release 1 stored replicates given the fitted residual, and a fit does not say so."""
        return partial(redrawn, fit)


def _left_out(
    network: Network,
    values: Values,
    priors: dict[str, tuple[float, float]],
    maps: dict[int, np.ndarray],
    replicates: int,
    rng: np.random.Generator,
) -> LeftOut:
    used = network.used
    given = network.readings(values)
    lower, upper = _limits(network)
    location = given.location[:, used]
    sd = given.sd
    with np.errstate(invalid="ignore"):
        drawn = location + sd * draw_between((lower - location) / sd, (upper - location) / sd, rng)
    z = np.where(lower == upper, upper, drawn)

    precision = precision_of(network, values, priors, z)
    mean, covariance = precision.by_gauge(z)
    logs = np.zeros(used.size)
    latent = np.zeros((replicates, *network.depth.shape))
    limits = lower[..., None], upper[..., None]
    roots = np.linalg.cholesky(covariance)
    logs[used] = held_out.log_probabilities(mean, roots, *limits, rng)[:, -1]

    for gauge, functions in maps.items():
        blocks, score = precision_of(network, _in_basis(values, functions), priors, z)
        own = held_out.Precision(blocks[[gauge]], score[:, [gauge]])
        mean[:, [gauge]], covariance[[gauge]] = own.by_gauge(z[:, [gauge]])
    latent[..., used] = held_out.series(mean, np.linalg.cholesky(covariance), replicates, rng)
    readings = np.minimum(as_rate(latent, network.thresholds, network.scale), MOST_RAIN)
    return LeftOut(logs, readings, _marginal(given, used, *precision.by_reading(z)))


def precision_of(
    network: Network, values: Values, priors: dict[str, tuple[float, float]], z: np.ndarray
) -> held_out.Precision:
    """Of the latent values `z`, with the coefficients in `priors` integrated out too."""
    *parts, loadings = _covariance(network, values)
    columns = {"intercept": np.ones(z.shape), "radar_slope": values["log_radar"]}
    loadings = np.array([*loadings, *(sd * columns[name] for name, (_, sd) in priors.items())])
    line = radar_regression(values | {name: np.array(mean) for name, (mean, _) in priors.items()})
    return held_out.separable(
        parts[0], parts[1], parts[2], loadings.reshape(-1, *z.shape), z - line
    )


def fold_functions(network: Network, fit: Fitted) -> dict[int, np.ndarray]:
    """For each gauge that shapes the kriging functions, those of the network without it.

    The functions follow the network. One may all but belong to an outlying gauge, and without that
    gauge nothing would hold its weight; a fit that never saw the gauge has no such function.
    """
    if "kriging_functions" not in fit.constants:
        return {}
    functions = fit.constants["kriging_functions"].values
    decay = float(fit.constants["basis_decay"])
    count = min(functions.shape[1], len(functions) - 1)
    sites = network.site_of
    leverage = (np.linalg.qr(functions)[0] ** 2).sum(1)
    found = {}
    alone = np.bincount(sites) == 1
    for gauge in np.flatnonzero((alone & (leverage > _SLIGHT_LEVERAGE))[sites] & (count > 0)):
        others = np.delete(np.arange(len(functions)), sites[gauge])
        between = network.distance[np.ix_(others, others)]
        theirs = kriging_functions(decay, between, count)
        extended = Kriging(between, network.distance[:, others], decay).mean(theirs.T[1:])
        found[int(gauge)] = np.vstack([np.ones(len(functions)), extended]).T
    return found


def _in_basis(values: Values, functions: np.ndarray) -> Values:
    """The draw with other kriging functions, and its weights' steps projected onto them."""
    change = np.linalg.lstsq(functions, values["kriging_functions"])[0]
    steps = change @ np.linalg.solve(values["walk_precision"], change.T)
    return values | {"kriging_functions": functions, "walk_precision": np.linalg.pinv(steps)}


def _limits(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """Of the latent value of each reading, (time, used_station)."""
    depth = network.depth
    if not network.censored:
        depth = np.where(depth == 0, network.dry_depth, depth)
    used = network.used
    return rounding.limits(depth[:, used], network.thresholds[used], network.scale)


def log_densities(network: Network, values: Values) -> dict[str, float]:
    """What the recorded likelihood and these shortcuts take the model to be.

    Each term may lack a constant that depends on the covariance parameters.
    """
    terms = {"gauge": network.log_likelihood(network.readings(values))}
    if "process" in values and len(network.depth) <= LONGEST:
        in_time, in_space = _process_covariance(network, values)
        process = values["process"]
        solved = np.linalg.solve(in_space, np.linalg.solve(in_time, process).T).T
        terms["process"] = -np.sum(process * solved) / 2
    if "weights" in values:
        steps = np.diff(values["weights"], axis=0).T
        squares = np.sum(steps * np.linalg.solve(_step_covariance(values), steps))
        first = values["weights"][0] / values["first_weight_sd"]
        terms["weights"] = -(squares + first @ first) / 2
    return terms


def _process_covariance(network: Network, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Its correlation between the scans, and its covariance between the sites."""
    scans = np.arange(len(network.depth))
    in_space = correlation(values.get("spatial_decay", 0), network.distance)
    in_space *= values.get("process_variance", 0)
    if "walk_precision" in values:
        return np.eye(scans.size), in_space
    lags = network.hours * np.abs(scans[:, None] - scans)
    return correlation(values.get("temporal_decay", 0), lags), in_space


def _step_covariance(values: Values) -> np.ndarray:
    """Of the weights, from one scan to the next."""
    return np.linalg.pinv(values["walk_precision"], hermitian=True)


def _covariance(
    network: Network, values: Values
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `held_out.separable`, for the latent values about the regression line."""
    scans = np.arange(len(network.depth))
    sites = network.site_of
    white = values["noise_variance"] * np.eye(sites.size)
    in_time, in_space = _process_covariance(network, values)
    process = in_space[np.ix_(sites, sites)]
    if "walk_precision" not in values:
        return in_time, process, white, np.empty((0, scans.size, sites.size))
    maps = values["kriging_functions"][sites]
    walk = maps @ _step_covariance(values) @ maps.T
    first = np.repeat(values["first_weight_sd"] * maps.T[:, None], scans.size, 1)
    # The residual is new at every scan, like the noise, so the walk takes the separable term.
    return np.minimum.outer(scans, scans).astype(float), walk, white + process, first


def _marginal(
    given: RoundedReadings, used: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> RoundedReadings:
    location = np.zeros(given.location.shape)
    spread = np.ones(given.location.shape)
    location[:, used] = mean
    spread[:, used] = sd
    return replace(given, location=location, sd=spread)
