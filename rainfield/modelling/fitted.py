"""A fit, as the code that predicts from it sees it."""

import json
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.io.files import IN_PIECES, KIND_ATTRIBUTE
from rainfield.numerics.values import Values


class Fitted:
    """The parts of a fit, decoded for a workflow's methods.

    Parameters
    ----------
    tree : xarray.DataTree
        A result of `fit` or `open_fit`.

    Examples
    --------
    >>> import numpy as np
    >>> import rainfield as rf
    >>> storm = rf.simulate("rounded-gauge", random_seed=1)
    >>> fit = rf.models.Fitted(rf.fit(rf.models.rounded_gauge(storm), random_seed=1))
    >>> fit.members(5, np.random.default_rng(1))["radar_slope"].shape
    (5,)
    """

    def __init__(self, tree: xr.DataTree) -> None:
        if is_in_pieces(tree):
            raise RainfieldError(
                "This fit was made in pieces (tiles and time windows), which serve only merge, "
                "nowcast, compare and report. For anything else, fit a part of the storm whole: "
                "crop it (`rainfield prepare --box`), or use --last."
            )
        if not isinstance(tree, xr.DataTree) or tree.attrs.get(KIND_ATTRIBUTE) != "fit":
            raise RainfieldError(
                f"Expected a fit from rainfield.fit or rainfield.open_fit, but this "
                f"{type(tree).__name__} is not one."
            )
        self.tree = tree
        self.name: str = tree.attrs["model"]
        self.sampler: str = tree.attrs["sampler"]
        self.settings: dict[str, Any] = json.loads(tree.attrs["settings"])
        self.options: dict[str, Any] = json.loads(tree.attrs["sampler_options"])
        self._derived: dict[Callable[[Fitted], Any], Any] = {}

    @property
    def attrs(self) -> dict[Any, Any]:
        """How the fit was made, and its verdict."""
        return self.tree.attrs

    @cached_property
    def storm(self) -> Storm:
        """The data."""
        return Storm(self.tree["storm"].to_dataset())

    @cached_property
    def constants(self) -> xr.Dataset:
        """The parameters that were fixed."""
        return self.group("constant_data")

    @cached_property
    def kept(self) -> xr.Dataset:
        """The draws that can predict, along `sample`: their fields, and every parameter."""
        kept = self.group("kept")
        posterior = self.group("posterior")
        at = {dim: xr.Variable("sample", kept[f"{dim}_index"].values) for dim in ("chain", "draw")}
        parameters = posterior.isel(at).drop_vars(["chain", "draw"], errors="ignore")
        fixed = self.constants.expand_dims(sample=kept.sizes["sample"])
        return kept.assign(fixed.data_vars).assign(parameters.data_vars)

    def members(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        """Choose kept draws at random, repeating none before all are used.

        Parameters
        ----------
        count : int
            The number of draws.
        rng : numpy.random.Generator
            The source of all random numbers.

        Returns
        -------
        xarray.Dataset
            Those draws of `kept`, along `sample`.
        """
        return self.kept.isel(sample=self.choose(count, rng))

    def draws(self, count: int, rng: np.random.Generator) -> list[Values]:
        """Choose draws as `members` does, but without labels.

        Parameters
        ----------
        count : int
            The number of draws.
        rng : numpy.random.Generator
            The source of all random numbers.

        Returns
        -------
        list of dict
            Each draw's variables, as NumPy arrays by name.
        """
        draws = each_draw(self.kept)
        return [draws[at] for at in self.choose(count, rng)]

    def choose(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Choose draws as `members` does, and give only their positions.

        Parameters
        ----------
        count : int
            The number of draws.
        rng : numpy.random.Generator
            The source of all random numbers.

        Returns
        -------
        numpy.ndarray
            Positions along the `sample` of `kept`.
        """
        return np.resize(rng.permutation(self.kept.sizes["sample"]), count)

    def group(self, name: str) -> xr.Dataset:
        """Get one group of the fit.

        Parameters
        ----------
        name : str
            Such as "posterior" or "summary".

        Returns
        -------
        xarray.Dataset
            Its variables; empty if the fit has no such group.
        """
        return self.tree[name].to_dataset() if name in self.tree.children else xr.Dataset()


def derived[T](fit: Fitted, make: Callable[[Fitted], T]) -> T:
    """`make(fit)`, computed once and kept for as long as the fit is."""
    if make not in fit._derived:
        fit._derived[make] = make(fit)
    return fit._derived[make]


def is_in_pieces(tree: object) -> bool:
    """Whether this is a fit made of many small ones."""
    return isinstance(tree, xr.DataTree) and tree.attrs.get(KIND_ATTRIBUTE) == IN_PIECES


def each_draw(draws: xr.Dataset) -> list[Values]:
    """Draws along `sample`, each as plain arrays by name."""
    arrays = {str(name): v.transpose("sample", ...).values for name, v in draws.data_vars.items()}
    return [{name: a[i] for name, a in arrays.items()} for i in range(draws.sizes["sample"])]
