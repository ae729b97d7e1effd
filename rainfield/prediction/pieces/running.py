"""One merge or nowcast from a fit in pieces, with its workers and its checkpoint."""

import hashlib
import tempfile
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from rainfield.inference.configuration import seed_or_fresh
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.pieces.starting import workers_for
from rainfield.io.files import result_format, save
from rainfield.io.writing.atomic import PathLike, replacing
from rainfield.io.writing.outputs import GEOTIFF
from rainfield.jobs.work import Work, beside, working
from rainfield.prediction.pieces.assembly import Assembly
from rainfield.prediction.request import Request
from rainfield.prediction.summary import one_thread


class Running(NamedTuple):
    """Where a job runs and where its result goes. None of it changes the result."""

    output: PathLike | None
    resume: bool
    cores: int | None
    scheduler: Any


def from_pieces(fit: PiecedFit, request: Request, seed: int | None, how: Running) -> xr.Dataset:
    """The result, by this `seed` or the fit's. If it is written, the maps are not returned."""
    size = request.steps, request.members, request.bytes
    with (
        workers_for(fit.storm, how.cores, how.scheduler, *size) as workers,
        nullcontext() if how.output is None else beside(how.output) as checkpoint,
        working(checkpoint, workers, request.progressbar) as work,
    ):
        seed = None if seed is None else seed_or_fresh(seed)
        fit.join(work, how.resume, products=_fingerprint(request), seed_of_the_draws=seed)
        return predicted(
            fit, request, work, fit.attrs["seed"] if seed is None else seed, how.output
        )


@one_thread
def predicted(
    fit: PiecedFit, request: Request, work: Work, seed: int, output: PathLike | None
) -> xr.Dataset:
    """The same, within work that has begun."""
    job = Assembly(fit, request, work, seed)
    job.compute()
    if output is not None and result_format(output, bool(request.series)) == GEOTIFF:
        # Blocks of cells come one after another, and a GeoTIFF takes whole maps.
        with tempfile.TemporaryDirectory(prefix=".rainfield-", dir=Path(output).parent) as folder:
            result = job.assembled(whole := Path(folder, "maps.nc"))
            with xr.open_dataset(whole, decode_timedelta=False, cache=False) as maps:
                save(maps, output)
        return result
    if output is not None and request.grid is not None:
        with replacing(output) as scratch:
            return job.assembled(scratch)
    result = job.assembled(None)
    if output is not None:
        save(result, output)
    return result


def _fingerprint(request: Request) -> str:
    """The same for two requests only if they ask for the same."""
    total = hashlib.sha256(request.scans.tobytes() + request.time.tobytes())
    plain = (request.members, request.levels, request.limits, request.levels_given)
    total.update(repr((plain, bool(request.periods), bool(request.grid))).encode())
    for support in request.series:
        for array in (support.matrix.data, support.matrix.indices, support.matrix.indptr):
            total.update(support.prefix.encode() + array.tobytes())
    return total.hexdigest()
