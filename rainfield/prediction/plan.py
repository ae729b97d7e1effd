"""From a storm or a fit, in memory or in a file, to a merged field or a nowcast.

All that can be refused is refused before any fitting.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.inference.configuration import seed_or_fresh
from rainfield.inference.convergence import verdict_attributes
from rainfield.inference.fitting import fit_storm
from rainfield.inference.pieces import starting
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.planning import Fitting, Running, whole_fit
from rainfield.inference.summaries import fit_summary, pieces_summary
from rainfield.io.files import KIND_ATTRIBUTE, read_tree, result_format, storm_or_fit
from rainfield.io.geometry.points import Points
from rainfield.io.writing.atomic import PathLike, check_output
from rainfield.io.writing.outputs import CSV, GEOTIFF, series_beside
from rainfield.jobs.work import working
from rainfield.modelling.fitted import Fitted, is_in_pieces
from rainfield.modelling.lookup import workflow_of
from rainfield.prediction.catchments import Catchments
from rainfield.prediction.future_radar import check_future_radar
from rainfield.prediction.mixture import Weights, mixture_of
from rainfield.prediction.periods import Accumulation
from rainfield.prediction.request import Request, requested
from rainfield.prediction.running import predicted
from rainfield.prediction.summary import QUANTILES
from rainfield.prediction.whole import check_joint_draws
from rainfield.progress import Aside

type StormOrFit = xr.DataTree | Storm | PathLike
type Fits = Sequence[xr.DataTree | PathLike] | Mapping[str, xr.DataTree | PathLike]

_EQUAL_WEIGHTS = (
    "Note: The fits have equal weights. For their stacking weights, run `rainfield compare` on "
    "them, and give those as --weights."
)


class Products(NamedTuple):
    """What the user asks for, as `requested` takes it."""

    steps: int | None
    members: int | None
    accumulate: Accumulation | None
    catchment: Catchments | None
    points: Points | None
    quantiles: Sequence[float] | None
    thresholds: Sequence[float] | None


class Plan:
    """One merge or nowcast. `radar` is a nowcast of the radar, or its file."""

    def __init__(
        self, products: Products, fitting: Fitting, running: Running, radar: Any = None
    ) -> None:
        self.products = products
        self.fitting = fitting
        self.running = running
        self.radar = radar

    def carried_out(self, given: StormOrFit | Fits, weights: Weights | None = None) -> xr.Dataset:
        """The result, which has been written if there is an output."""
        named = _named(given)
        self._check_output(list(named.values()))
        if _is_path(self.radar):
            self.radar = read_tree(self.radar).to_dataset()
        with ExitStack() as stack:
            found = {name: stack.enter_context(self._opened(one)) for name, one in named.items()}
            checkpoint = stack.enter_context(self.running.checkpoint("job"))
            only = next(iter(found.values()))
            if len(found) == 1 and weights is None and isinstance(only, Storm):
                return self._from_storm(only, checkpoint)
            if len(found) == 1 and weights is None and is_in_pieces(only):
                return self._from_pieces(only, checkpoint)
            return self._from_fits(found, weights)

    def _from_storm(self, storm: Storm, checkpoint: Path | None) -> xr.Dataset:
        running = self.running
        if running.resume and running.output is None:
            raise RainfieldError("To resume, name the output of the interrupted job: output=...")
        if self.products.quantiles is QUANTILES and self.products.steps is None:
            # The command leaves them out, and a job that it began is to count as the same.
            self.products = self.products._replace(quantiles=None)
        of = self.fitting.configuration(running.cores)
        if self.products.steps is not None:
            check_future_radar(of.workflow, self.radar is not None, storm)

        if starting.wants_pieces(storm, of, self.fitting.pieces, only_to_predict=True):
            request = self._request(storm, pieces=True)
            fit = starting.pieced(storm, of, fit_storm)
            result = self._in_pieces(fit, request, None, checkpoint)
            running.say(pieces_summary(fit))
            starting.warn_if_unconverged(fit)
            return result

        request = self._request(storm, pieces=False)
        if request.joint and not request.ahead:
            check_joint_draws(of.workflow, of.sampler)
        of.check_memory(storm)
        request.check_memory(of.workflow, storm)
        tree = whole_fit(storm, of, running, checkpoint)
        if running.log:
            running.say(fit_summary(tree))
        return predicted(Fitted(tree), request, running.output, radar=self.radar)

    def _from_fits(self, trees: dict[str, Any], weights: Weights | None) -> xr.Dataset:
        running = self.running
        for name, tree in trees.items():
            if isinstance(tree, Storm) or is_in_pieces(tree):
                raise RainfieldError(
                    f"Only whole fits can be mixed by weights, and {name} is "
                    f"{'a storm' if isinstance(tree, Storm) else 'a fit in pieces'}. Make each "
                    "with `rainfield fit STORM --model NAME --whole -o FIT`."
                )
        mixture = mixture_of({name: Fitted(tree) for name, tree in trees.items()}, weights)
        if len(trees) > 1 and weights is None:
            running.say(Aside(_EQUAL_WEIGHTS))
        if running.log:
            self._say_if_unconverged(mixture.provenance(0))
        request = self._request(mixture.storm, pieces=False)
        starting.say_if_idle(running.scheduler)
        seed = self.fitting.sampling.random_seed
        return predicted(mixture, request, running.output, seed=seed, radar=self.radar)

    def _from_pieces(self, tree: Any, checkpoint: Path | None) -> xr.Dataset:
        self._say_if_unconverged(verdict_attributes(tree))
        fit = PiecedFit.stored(tree)
        check_future_radar(workflow_of(tree), self.radar is not None)
        seed = self.fitting.sampling.random_seed
        return self._in_pieces(fit, self._request(fit.storm, pieces=True), seed, checkpoint)

    def _say_if_unconverged(self, verdict: Mapping[str, Any]) -> None:
        if not verdict["converged"]:
            self.running.say(Aside(verdict["verdict"]))

    def _in_pieces(
        self, fit: PiecedFit, request: Request, seed: int | None, checkpoint: Path | None
    ) -> xr.Dataset:
        """On workers, with each finished piece saved. Pieces are fitted as they are needed."""
        running = self.running
        seed = None if seed is None else seed_or_fresh(seed)
        size = (request.steps, request.members, request.bytes)
        with (
            starting.workers_for(fit.storm, running.cores, running.scheduler, *size) as workers,
            working(checkpoint, workers, running.progressbar) as work,
        ):
            fit.join(work, running.resume, products=request.fingerprint, seed_of_the_draws=seed)
            return predicted(fit, request, running.output, seed=seed, work=work)

    def _request(self, storm: Storm, pieces: bool) -> Request:
        """What is asked for, as far as the output's format holds it."""
        output = self.running.output
        kind = None if output is None else result_format(output, self._has_series)
        return requested(
            storm,
            **self.products._asdict(),
            grid=kind != CSV,
            bands=kind == GEOTIFF,
            pieces=pieces,
            streamed=pieces and output is not None,
            progressbar=self.running.progressbar,
        )

    @property
    def _has_series(self) -> bool:
        return self.products.catchment is not None or self.products.points is not None

    def _check_output(self, given: list[StormOrFit]) -> None:
        """It must be of a format that can be written, and none of the inputs."""
        output = self.running.output
        if output is None:
            return
        inputs: list[Any] = [*given, self.radar, self.products.catchment, self.products.points]
        files = [one for one in inputs if _is_path(one)]
        check_output(output, files)
        if result_format(output, self._has_series) == GEOTIFF and self._has_series:
            check_output(series_beside(output), files)

    @contextmanager
    def _opened(self, given: StormOrFit) -> Iterator[Storm | xr.DataTree]:
        """The scans that are to be fitted, or the fit. A large radar stays in its file."""
        fitting = self.fitting
        if isinstance(given, str | os.PathLike):
            with storm_or_fit(given, fitting.until, fitting.last) as found:
                if not isinstance(found, Storm):
                    fitting.check_fitted_already(found, given)
                yield found
        elif isinstance(given, Storm):
            is_cut = fitting.until is not None or fitting.last is not None
            yield given.select(until=fitting.until, last=fitting.last) if is_cut else given
        elif _is_fit(given):
            fitting.check_fitted_already(given, "This")
            yield given
        else:
            raise RainfieldError(
                f"Expected a fit, a Storm or the file of either, but this {type(given).__name__} "
                "is none of them. Give a model to rainfield.fit first, and arrays to Storm."
            )


def _named(given: Any) -> dict[str, Any]:
    """One storm or fit, or several fits, by the names that messages and weights know them by."""
    if isinstance(given, dict):
        named = {str(name): one for name, one in given.items()}
    else:
        named = {}
        for number, one in enumerate(given if isinstance(given, list | tuple) else [given], 1):
            name = str(one) if _is_path(one) else f"fit {number}"
            named[f"{name} ({number})" if name in named else name] = one
    if not named:
        raise RainfieldError("Give a storm, or at least one fit.")
    return named


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_fit(value: object) -> bool:
    is_whole = isinstance(value, xr.DataTree) and value.attrs.get(KIND_ATTRIBUTE) == "fit"
    return is_whole or is_in_pieces(value)
