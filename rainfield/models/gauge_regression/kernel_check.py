"""Checking that the predictions and the scores are those of the model that was declared."""

import numpy as np
import pymc as pm

from rainfield.modelling.declaration import constants, declaration
from rainfield.models.gauge_regression import holdout
from rainfield.models.gauge_regression.inputs import Network
from rainfield.models.gauge_regression.prediction import Surface
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.gauge_regression.trial import TOLERANCE, trial_of
from rainfield.samplers.shared.agreement import Terms, disagreement

_RESOLVED_DECAY = 1e-6
"""Of the maps between two sites. Any slower, and kriging's jitter of 1e-13 nears the tolerance."""


def check_kernels(model: pm.Model) -> None:
    """Refuse the model unless its readings, process and weights are those of the predictions."""
    declared = declaration(model)
    user = f"The prediction of {declared.name}"
    network = Network.of(declared.storm, declared.settings)
    surface = Surface.of(network, constants(model))
    scans = len(network.depth)
    functions = surface.functions.shape[1]
    trial = trial_of(model, user, network.distance, network.hours, scans, functions)
    closest = network.distance[network.distance > 0].min(initial=np.inf)
    tolerance = TOLERANCE * max(1, _RESOLVED_DECAY / (surface.basis_decay * closest))

    def terms(values: Values) -> Terms:
        try:
            predicted = surface.log_densities(values)
            scored = holdout.log_densities(network, values)
        except KeyError as error:  # both find the variables by name
            raise disagreement(user, error.args) from error
        # Comparing these two with each other spares a second evaluation of the model.
        differing = [
            name
            for name, term in scored.items()
            if not np.isclose(predicted.get(name, np.nan), term, tolerance, tolerance)
        ]
        if differing:
            raise disagreement(user, differing)
        return dict(predicted.items())

    trial.check(terms, tolerance)
