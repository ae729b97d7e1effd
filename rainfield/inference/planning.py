"""From a storm and a user's wishes to a fit, whole or in pieces, whose work is saved as it goes."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from rainfield.data.storm import Storm
from rainfield.data.unread import UnreadStorm
from rainfield.errors import RainfieldError
from rainfield.inference.configuration import Configuration, Sampling, seed_or_fresh
from rainfield.inference.fitting import digest, fit_storm
from rainfield.inference.pieces.starting import fit_all, pieced, say_if_idle, wants_pieces
from rainfield.inference.summaries import fit_summary, pieces_summary
from rainfield.io.files import check_whole, read_fit, save, unread_storm
from rainfield.io.writing.atomic import PathLike, check_output
from rainfield.jobs.locks import InUseError
from rainfield.jobs.outputs import beside, has_results
from rainfield.jobs.tasks import Workers
from rainfield.jobs.work import working
from rainfield.modelling.lookup import Model, pass_again
from rainfield.modelling.model_file import names_a_file
from rainfield.modelling.priors import describe
from rainfield.progress import Aside

FORECAST_MODEL = "spectral"
"""The model that merges and nowcasts a storm if none is named."""
_SAVED_FIT = "fit.nc"
_WORTH_SAVING_SECONDS = 20
"""A fit that was quicker is not saved on the way to a merge: little is lost with it."""
_LARGE = (
    "Note: This storm is large, and one set of parameters has to suit all of it. For merge and "
    "nowcast, --pieces is quicker and lets them vary."
)


@dataclass(frozen=True)
class Fitting:
    """How a storm is to be fitted. None is what the user has left open."""

    model: Model | None
    settings: Mapping[str, Any] | None
    sampling: Sampling
    pieces: bool | None
    until: Any
    last: int | None

    def configuration(self, cores: int | None) -> Configuration:
        """The model and its sampler, with all their settings."""
        if not isinstance(self.settings, Mapping | None):
            raise RainfieldError(
                f'settings must be a dictionary such as {{"padding": 8}}, not {self.settings!r}.'
            )
        return Configuration(
            self.model or FORECAST_MODEL, self.settings or {}, self.sampling, cores
        )

    def check_fitted_already(self, fit: xr.DataTree, name: object) -> None:
        """Refuse what only a storm can take. The fit's own model and sampler may be named.

        The fit of a StormModel is given that model again.
        """
        given = {"model": self.model, "settings": self.settings or None, **self.sampling.given}
        given |= {"pieces": self.pieces, "until": self.until, "last": self.last}
        is_name = isinstance(self.model, str) and not names_a_file(self.model)
        if self.model is not None and not is_name:
            pass_again([fit], given.pop("model"))
        for key in ("model", "sampler"):
            if given.get(key) == fit.attrs[key]:
                del given[key]
        keywords = [key for key, value in given.items() if value is not None]
        if not keywords:
            return
        other_flags = {"settings": "set", "pieces": "pieces" if self.pieces else "whole"}
        flags = (f"--{other_flags.get(key, key).replace('_', '-')}" for key in keywords)
        raise RainfieldError(
            f"{name} is fitted already, so {', '.join(flags)} cannot apply. Leave that out "
            f"({', '.join(f'{key}=...' for key in keywords)}), or give the storm to fit again."
        )


@dataclass(frozen=True)
class Running:
    """Where a job runs, where its result goes and what it says. None of it changes the result."""

    output: PathLike | None
    resume: bool
    cores: int | None
    scheduler: Any
    progressbar: bool
    log: Callable[[str], None] | None

    def say(self, line: str) -> None:
        """Tell whoever listens."""
        if self.log:
            self.log(line)

    @contextmanager
    def checkpoint(self, job: str) -> Iterator[Path | None]:
        """Keep other runs from the output, and give the folder in which its work is saved."""
        if self.output is None:
            yield None
            return
        with beside(self.output) as folder:
            if self.resume and not has_results(folder):
                afresh = f"There is no checkpoint of {self.output}, so the {job} starts afresh."
                self.say(Aside(afresh))
            try:
                yield folder
            except InUseError:
                raise  # the saved work is another run's
            except BaseException:
                if has_results(folder):
                    self.say(Aside("The work so far is saved: add --resume to go on."))
                raise


def fit_to_file(path: PathLike, fitting: Fitting, running: Running) -> None:
    """Fit the storm of a file, and write the fit."""
    output = running.output
    assert output is not None
    check_output(output, [path])
    check_whole(output, "a fit")
    with (
        unread_storm(path, fitting.until, fitting.last) as storm,
        running.checkpoint("fit") as checkpoint,
    ):
        of = fitting.configuration(running.cores)
        how: dict[str, Any] = {
            "checkpoint": checkpoint,
            "resume": running.resume,
            "scheduler": running.scheduler,
            "progressbar": running.progressbar,
        }
        if wants_pieces(storm, of, fitting.pieces):
            in_pieces = pieced(storm, of, fit_storm)
            save(fit_all(in_pieces, cores=running.cores, **how), output)
            running.say(pieces_summary(in_pieces))
            return
        if wants_pieces(storm, of, fitting.pieces, only_to_predict=True):
            running.say(Aside(_LARGE))
        fit = fit_storm(storm, of.model, of.chosen, **of.run, **how)
        save(fit, output)
    running.say(fit_summary(fit))


def whole_fit(
    storm: Storm, of: Configuration, running: Running, checkpoint: Path | None
) -> xr.DataTree:
    """A fit to predict from. The checkpoint gets its chains, and then the fit if that took long."""
    say_if_idle(running.scheduler)
    if isinstance(storm, UnreadStorm):
        storm = storm.read()
    run = of.run | {"progressbar": running.progressbar, "prior_checks": False}
    if checkpoint is None:
        return fit_storm(storm, of.model, of.chosen, **run)
    seed = of.sampling.random_seed
    job = of.sampling.given | {
        "model": of.workflow.name,
        "settings": describe(of.chosen),
        "data": digest(storm),
        "seed": seed_or_fresh(seed),
    }
    with working(checkpoint, Workers(1)) as work:
        run["random_seed"] = work.folder.join(job, resume=running.resume, seeded=seed is not None)
        if (work.folder / _SAVED_FIT).exists():
            with work.folder.reading(_SAVED_FIT) as path:
                saved = read_fit(path)
            pass_again([saved], of.model)
            return saved
        began = time.time()
        fit = fit_storm(storm, of.model, of.chosen, **run, checkpoint=work.folder, resume=True)
        if time.time() - began > _WORTH_SAVING_SECONDS:
            save(fit, work.folder / _SAVED_FIT)
    return fit
