"""Checking that the compiled sweeps sample the model that was declared.

The sweeps never evaluate the density of the process or of the weights: they integrate them out, and
smooth. But a smoother reveals its prior. If it takes data y of unit precision to x, then the prior
precision P has P x = y − x, so that log p(x) = −x · (y − x) / 2, up to a constant.
"""

import numpy as np

from rainfield.numerics import separable
from rainfield.numerics.gauge_regression import random_walk, rounding, sweep
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.gauge_regression.graph import RegressionGraph
from rainfield.samplers.per_model.gauge_regression.trial import trial_of
from rainfield.samplers.shared.agreement import Terms


def check_sweeps(graph: RegressionGraph) -> None:
    """Refuse the model unless its readings, process and weights are those of the sweeps.

    The priors of the parameters need no check, since the sweeps read them from the graph.
    """
    problem = graph.problem
    distance = problem.distance[np.ix_(graph.gauge_of, graph.gauge_of)]
    scans = len(problem.lower)
    functions = problem.basis.shape[1]
    trial = trial_of(graph.model, "GaugeGibbs", distance, problem.interval, scans, functions)
    if "process" in graph.free:
        _smooth_process(graph, trial.points)
    if "weights" in graph.free:
        _smooth_weights(graph, trial.points)

    def terms(values: Values) -> Terms:
        state = graph.state_of(values)
        signal = sweep.signal_of(problem, state)
        sd = np.exp(state.log_covariance[sweep.NOISE] / 2)
        readings = rounding.log_likelihood(problem.lower, problem.upper, signal, sd, graph.scale)
        arrays = [name for name in ("process", "weights") if name in graph.free]
        return {"gauge": readings.sum(), **{name: values[f"{name}_logp"] for name in arrays}}

    trial.check(terms)


def _smooth_process(graph: RegressionGraph, points: list[Values]) -> None:
    """Replace each point's process by its smooth, and add the log-density of that."""
    log_covariance = graph.state_of(points[0]).log_covariance
    # Any noise would do. One as large as the process loses no digits in y − x.
    log_covariance[sweep.NOISE] = log_covariance[sweep.VARIANCE]
    eigen = separable.eigenbasis(graph.problem.distance, log_covariance[sweep.SPATIAL])
    modes = sweep.modes_of(graph.problem, eigen, log_covariance)
    for point in points:
        data = graph.state_of(point).process * np.sqrt(modes.noise)
        smooth = separable.mean(modes, data @ eigen.forward) @ eigen.back
        point["process"] = smooth[:, graph.gauge_of]
        point["process_logp"] = -np.sum(smooth * (data - smooth)) / (2 * modes.noise)


def _smooth_weights(graph: RegressionGraph, points: list[Values]) -> None:
    """Replace each point's weights by their smooth, and add the log-density of that."""
    for point in points:
        data = point["weights"]
        scans, functions = data.shape
        precision = point["walk_precision"]
        band = random_walk.factorise(graph.problem.walk, precision, np.eye(functions), scans)
        point["weights"] = smooth = random_walk.solve(band, data, np.zeros(data.shape))
        point["weights_logp"] = -np.sum(smooth * (data - smooth)) / 2
