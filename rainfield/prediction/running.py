"""The one way from a fit and a checked request to a result, in memory or in a file."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import xarray as xr

from rainfield.inference.configuration import seed_or_fresh
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.pieces.starting import workers_for
from rainfield.io.files import result_format, save
from rainfield.io.writing.atomic import PathLike, replacing
from rainfield.io.writing.outputs import GEOTIFF
from rainfield.jobs.work import Work, working
from rainfield.modelling.fitted import Fitted
from rainfield.prediction.assembly import assembled
from rainfield.prediction.mixture import Mixture
from rainfield.prediction.pieces.source import Pieces
from rainfield.prediction.request import Request
from rainfield.prediction.source import Source
from rainfield.prediction.summary import one_thread, seed_for
from rainfield.prediction.whole import Forecast, Hindcast


@one_thread
def predicted(
    fit: Fitted | Mixture | PiecedFit,
    request: Request,
    output: PathLike | None = None,
    *,
    seed: int | None = None,
    radar: Any = None,
    work: Work | None = None,
) -> xr.Dataset:
    """The merge or the nowcast, by this `seed` or the fit's. It lacks any maps that were streamed.

    `radar` is a nowcast for a model that needs one. A fit in pieces needs `work` that has begun.
    """
    source = _source(fit, request, seed, radar, work)
    return assembled(source) if output is None else _written(source, output, work)


@contextmanager
def drawn(
    fit: Fitted | PiecedFit, request: Request, seed: int | None = None, cores: int | None = None
) -> Iterator[Source]:
    """The draws themselves, on which `predicted` would rest, for use within the block."""
    with ExitStack() as stack:
        work = None
        if isinstance(fit, PiecedFit):
            size = (request.steps, request.members, request.bytes)
            workers = stack.enter_context(workers_for(fit.storm, cores, None, *size))
            work = stack.enter_context(working(None, workers))
        yield _source(fit, request, seed, None, work)


def _source(
    fit: Fitted | Mixture | PiecedFit,
    request: Request,
    seed: int | None,
    radar: Any,
    work: Work | None,
) -> Source:
    if isinstance(fit, PiecedFit):
        assert work is not None
        seed = fit.attrs["seed"] if seed is None else seed_or_fresh(seed)
        return Pieces(fit, request, seed, work)
    mixture = fit if isinstance(fit, Mixture) else Mixture((fit,))
    seed = seed_for(mixture.fits[0], seed)
    if request.ahead:
        return Forecast(mixture, request, seed, radar)
    return Hindcast(mixture, request, seed)


def _written(source: Source, output: PathLike, work: Work | None) -> xr.Dataset:
    request = source.request
    if not (work and request.streamed and request.grid):
        result = assembled(source)
        save(result, output)
        return result
    if result_format(output, bool(request.series)) != GEOTIFF:
        with replacing(output) as scratch:
            return assembled(source, scratch)
    # Blocks of cells come one after another, and a GeoTIFF takes whole maps.
    with work.folder.scratch() as folder:
        path = folder / "maps.nc"
        result = assembled(source, path)
        with xr.open_dataset(path, decode_timedelta=False, cache=False) as maps:
            save(maps, output)
    return result
