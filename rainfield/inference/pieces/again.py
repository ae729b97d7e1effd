"""A stored fit in pieces with the recipe that made it, so that pieces can be fitted again."""

import json
from typing import Any

import xarray as xr

from rainfield.data.storm import Storm
from rainfield.inference.configuration import Configuration, Sampling
from rainfield.inference.fitting import fit_storm
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.pieces.starting import pieced
from rainfield.modelling.fitted import Fitted, is_in_pieces
from rainfield.modelling.priors import describe

type AnyFit = Fitted | PiecedFit


def decoded(tree: xr.DataTree) -> AnyFit:
    """A fit, whole or in pieces, with its storm in memory."""
    if not is_in_pieces(tree):
        return Fitted(tree)
    fit = same_recipe(tree.attrs, Storm(tree["storm"].to_dataset()))
    fit.known = PiecedFit.stored(tree).known
    fit.attrs = {str(key): value for key, value in tree.attrs.items()}
    return fit


def same_recipe(attrs: dict[Any, Any], storm: Storm) -> PiecedFit:
    """A fit of this storm, not yet begun, made as the fit with these attributes was."""
    lengths = json.loads(attrs["run"])
    sampling = Sampling(attrs["sampler"], random_seed=int(attrs["seed"]), **lengths)
    usual = Configuration(attrs["model"], {}, sampling)
    defaults = json.loads(json.dumps(describe(usual.settings | usual.options)))
    stored = json.loads(attrs["settings"]) | json.loads(attrs["sampler_options"])
    chosen = {key: value for key, value in stored.items() if value != defaults.get(key)}
    return pieced(storm, Configuration(attrs["model"], chosen, sampling), fit_storm)
