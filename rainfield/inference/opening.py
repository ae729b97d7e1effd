"""`open_fit`: a stored fit, with its model again if it needs that."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from rainfield.io.files import read_fit
from rainfield.io.writing.atomic import PathLike

if TYPE_CHECKING:
    from rainfield.modelling.lookup import Model


def open_fit(path: PathLike, *, model: Model | None = None) -> xr.DataTree:
    """Read a stored fit into memory. No code in the file is ever run.

    The fit of a `StormModel` serves alone for `merge`, `diagnose`, the criteria and the report.
    Nowcasts, predictions at gauges and refits need its `model`, unless this process fitted it.

    Parameters
    ----------
    path : path
        A NetCDF file or a Zarr store that holds a fit.
    model : StormModel or callable, optional
        The model that was fitted, or the function that builds it from a storm. Its storm, its
        variables and its log-density at a draw must be the fit's.

    Returns
    -------
    xarray.DataTree
        The fit.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rf.save(fit, "fit.nc")
    >>> rf.open_fit("fit.nc").attrs["model"]
    'spectral'
    """
    fit = read_fit(path)
    if model is not None:
        from rainfield.modelling.lookup import pass_again  # reading alone needs no PyMC

        pass_again([fit], model)
    return fit
