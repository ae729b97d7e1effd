"""A fit in the form that PyMC's own functions of a posterior need."""

import numpy as np
import pymc as pm
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.inference.chain import coords_of
from rainfield.inference.configuration import seed_or_fresh
from rainfield.inference.fitting import digest
from rainfield.inference.record import dims_of, labelled
from rainfield.modelling.changes import accepted
from rainfield.modelling.declaration import constants, declaration, given
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import is_of_storm_model, pass_again, workflow_of
from rainfield.modelling.rebuilding import evaluator, kept_values, rebuilt
from rainfield.numerics.values import Values


def rebuild_model(fit: xr.DataTree) -> pm.Model:
    """Rebuild the PyMC model of a fit, with its settings and the parameters that were fixed.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.

    Returns
    -------
    pymc.Model
        The model that was fitted.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> [variable.name for variable in rf.rebuild_model(fit).observed_RVs]
    ['gauge']
    """
    fitted = Fitted(fit)
    return rebuilt(workflow_of(fitted), fitted)


def whole_draws(
    fit: xr.DataTree, model: pm.Model | None = None, *, random_seed: int | None = None
) -> xr.DataTree:
    """Get the draws that a fit kept, with all the model's variables, the latent field among them.

    A fit's own `posterior` leaves out the large variables. Give this tree instead to
    `pm.sample_posterior_predictive` and `pm.compute_log_likelihood`, with the fitted model or
    `rebuild_model(fit)`.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.
    model : pymc.Model, optional
        Needed only if the model cannot be rebuilt, as for the stored fit of a `StormModel`.
    random_seed : int, optional
        For drawing whatever the sampler integrated out; by default the fit's.

    Returns
    -------
    xarray.DataTree
        A `posterior` in the model's units, whose `draw` labels are the fit's.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> rf.whole_draws(fit).posterior["process"].dims
    ('chain', 'draw', 'time', 'site')
    """
    fitted = Fitted(fit)
    if model is not None and is_of_storm_model(fitted):
        pass_again([fit], model)
    workflow = workflow_of(fitted)
    if model is None or is_of_storm_model(fitted):
        model = rebuilt(workflow, fitted)
    elif (declared := declaration(model)).name != fitted.name or digest(declared.storm) != digest(
        fitted.storm
    ):
        raise RainfieldError(
            f"This is not the model that was fitted, {fitted.name} of the fit's storm. Give that "
            "one, or leave the model out."
        )
    else:
        model = accepted(model, workflow)[0]
    seed = seed_or_fresh(int(fit.attrs["seed"]) if random_seed is None else random_seed)
    whole = evaluator(model, fitted)
    draws = [whole(v) for v in kept_values(workflow, fitted, np.random.default_rng(seed))]

    chain, draw = (np.unique(fitted.kept[f"{dim}_index"]) for dim in ("chain", "draw"))
    coords = coords_of(model) | {"chain": chain, "draw": draw}

    def group(values: Values, *leading: str) -> xr.Dataset:
        named = {
            name: ((*leading, *dims_of(model, name, array.ndim - len(leading))), array)
            for name, array in values.items()
        }
        return labelled(xr.Dataset(named), coords)

    posterior = {
        v.name: np.reshape([d[v.name] for d in draws], (chain.size, draw.size, *first.shape))
        for v in (*model.free_RVs, *model.deterministics)
        for first in [np.asarray(draws[0][v.name])]
    }
    fixed = constants(model)
    groups = {
        "posterior": group(posterior, "chain", "draw"),
        "observed_data": group({k: v for k, v in given(model).items() if k not in fixed}),
        "constant_data": group(fixed),
    }
    tree = xr.DataTree.from_dict({name: part for name, part in groups.items() if part.data_vars})
    tree.attrs = {key: fit.attrs[key] for key in ("model", "sampler", "approximation")}
    return tree
