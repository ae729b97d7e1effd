"""A stored fit in pieces, and the recipe that made it, by which pieces are fitted again."""

import json
from typing import Any

import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError, some
from rainfield.inference.configuration import Configuration, Sampling
from rainfield.inference.fitting import fit_storm
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.pieces.starting import pieced
from rainfield.modelling.fitted import Fitted, is_in_pieces
from rainfield.modelling.priors import MADE_BY_FUNCTION, describe

type AnyFit = Fitted | PiecedFit


def decoded(tree: xr.DataTree) -> AnyFit:
    """A fit, whole or in pieces, with its storm in memory."""
    if not is_in_pieces(tree):
        return Fitted(tree)
    stored = PiecedFit.stored(tree)
    return PiecedFit(Storm(tree["storm"].to_dataset()), stored.attrs, known=stored.known)


def same_recipe(attrs: dict[Any, Any], storm: Storm) -> PiecedFit:
    """A fit of this storm, not yet begun, made as the fit with these attributes was."""
    lengths = json.loads(attrs["run"])
    sampling = Sampling(attrs["sampler"], random_seed=int(attrs["seed"]), **lengths)
    usual = Configuration(attrs["model"], {}, sampling)
    defaults = json.loads(json.dumps(describe(usual.settings | usual.options)))
    stored = json.loads(attrs["settings"]) | json.loads(attrs["sampler_options"])
    chosen = {key: value for key, value in stored.items() if value != defaults.get(key)}
    if lost := [key for key, value in chosen.items() if value == MADE_BY_FUNCTION]:
        raise RainfieldError(
            f"Its pieces cannot be fitted again, because a fit does not store the function that "
            f'made the prior of {some(lost)}. Give priors as text, such as "Gamma(4, 0.1)".'
        )
    return pieced(storm, Configuration(attrs["model"], chosen, sampling), fit_storm)
