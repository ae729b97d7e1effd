"""`watch`: after each scan that arrives, a merged field and a nowcast."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from time import perf_counter, sleep
from typing import Any

import numpy as np
import pandas as pd

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import ConvergenceWarning, RainfieldError
from rainfield.inference.configuration import Configuration, Sampling
from rainfield.inference.pieces.starting import workers_for
from rainfield.inference.pieces.verdict import cautions_of, verdict_of
from rainfield.io.gauges.network import Network
from rainfield.io.preparation import gauge_period, storm_of
from rainfield.io.remarks import moment
from rainfield.io.settings import Settings, settings_from
from rainfield.io.writing.atomic import PathLike, check_output, make_folder
from rainfield.jobs.folder import JobFolder
from rainfield.jobs.kinds import WATCH
from rainfield.jobs.tasks import Workers
from rainfield.live.gauges import GaugeTables
from rainfield.live.scans import Arrival, ScanFolder
from rainfield.live.window import WindowResults
from rainfield.modelling.lookup import Model
from rainfield.prediction.future_radar import check_future_radar

_SPAN = pd.Timedelta(hours=2)
"""The window, unless the user gives its number of scans."""
_LEAST_SCANS = 4
"""In the window, where scans are so far apart that `_SPAN` would hold fewer."""
_MOST_SAID = 200
"""The warnings that are remembered so as not to repeat them. A watch may run for months."""
_EVENTS = {"new": "New scan", "radar": "Late or changed scan", "gauges": "Late gauge readings"}


def watch(
    folder: PathLike,
    output: PathLike,
    *,
    gauges: Any = None,
    stations: Any = None,
    model: Model = "spectral",
    settings: Mapping[str, Any] | None = None,
    last: int | None = None,
    steps: int = 6,
    members: int = 24,
    once: bool = False,
    poll: float = 1.0,
    cores: int | None = None,
    scheduler: Any = None,
    log: Callable[[str], None] | None = None,
    **options: Any,
) -> None:
    """Follow a folder of arriving scans, and write a merged field and a nowcast for each.

    A merged field is written again if its scan or its gauges' readings come late or change. Called
    again, it goes on where it stopped.

    Parameters
    ----------
    folder : path
        Where the scans arrive.
    output : path
        The folder for merged_TIME.nc and nowcast_TIME.nc, whose rates are in mm/h.
    gauges, stations : path, optional
        Tables of readings and positions, which may grow.
    model : str or callable
        The model's name, or a function from a storm to its `StormModel`.
    settings : dict, optional
        Settings of the model and its sampler.
    last : int, optional
        The scans in the moving window; by default two hours of them.
    steps, members : int
        The nowcast's scans and ensemble size.
    once : bool
        Whether to stop when nothing is left to do. Otherwise it runs until the scan at `until` is
        done.
    poll : float
        Seconds between looks at the folder.
    cores, scheduler : optional
        The number of processes, or a Dask scheduler.
    log : callable, optional
        It takes a line for each event; by default `print`.
    **options
        The options of `prepare`, and `fit`'s sampler, draws, tune, chains, until_converged and
        random_seed.

    Examples
    --------
    >>> from pathlib import Path
    >>> import rainfield as rf
    >>> Path("arriving").mkdir()
    >>> rf.load_example().select(last=2).dataset[["radar", "crs"]].to_netcdf("arriving/scans.nc")
    >>> lines = []
    >>> rf.watch("arriving", "live", once=True, log=lines.append)
    >>> len(list(Path("live").glob("merged_*.nc")))
    2
    """
    sampling = Sampling(**{field.name: options.pop(field.name, None) for field in fields(Sampling)})
    reading = settings_from(options)
    of = Configuration(model, settings or {}, sampling, cores)
    check_future_radar(of.workflow, False)
    steps = checks.whole("steps", steps, 1)
    members = checks.whole("members", members, 1)
    last = last if last is None else checks.whole("last", last, 2)
    poll = checks.positive("poll", poll)
    gauges = [Path(path) for path in np.ravel(gauges or [])]
    stations = [Path(path) for path in np.ravel(stations or [])]
    log = log or partial(print, flush=True)
    scans = ScanFolder(Path(folder), reading, gauges + stations, log)
    if Path(output).resolve() == Path(folder).resolve():
        raise RainfieldError(f"The results would be taken for scans. Write them outside {folder}.")
    store = JobFolder(make_folder(output), WATCH)
    with store.held(), store.scratch() as copies, Workers(cores, scheduler) as workers:
        check_output(store / WATCH.description)
        tables = GaugeTables(gauges, stations, copies)
        results = WindowResults(store, of, steps, members)
        watcher = _Watcher(scans, tables, results, workers, reading, last)
        while not watcher.finished:
            if not watcher.step():
                if once:
                    break
                sleep(poll)


class _Watcher:
    """One step takes in one scan, or the gauges' new readings."""

    def __init__(
        self,
        scans: ScanFolder,
        tables: GaugeTables,
        results: WindowResults,
        workers: Workers,
        settings: Settings,
        last: int | None,
    ) -> None:
        self.settings = settings
        self.last = last
        self.scans = scans
        self.tables = tables
        self.results = results
        self.workers = workers
        self.log = scans.log
        self.said = dict[str, None]()
        self.finished = False
        state = results.state
        self.interval = pd.Timedelta(seconds=state.interval)
        self.newest = None if state.newest is None else np.datetime64(state.newest)
        self.restarting = self.newest is not None
        if self.restarting:
            scans.recall(state.folder)
            self.log(f"Restarted: going on after the scan of {moment(self.newest)}.")

    @property
    def span(self) -> pd.Timedelta:
        """Of the window."""
        if self.last is not None and self.interval:
            return self.last * self.interval
        return max(_SPAN, _LEAST_SCANS * self.interval)

    def step(self) -> bool:
        """Whether there was anything to do."""
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", ConvergenceWarning)
            self.scans.look()
            changed = self.tables.have_changed()
            waiting = bool(self.scans.pending)
            arrival = self._next()
            if self.scans.window and (arrival or changed or self.restarting):
                self._update(arrival)
            self.restarting = False
        for warning in raised:
            self._say_once(f"Warning: {warning.message}")
        return waiting or changed

    def _next(self) -> Arrival | None:
        """The earliest scan that can be used. What a restart finds done goes in without a word."""
        pending = self.scans.pending
        start = self.settings.start
        while pending:
            at, name, _ = arrival = pending.popleft()
            done = self.restarting and self.newest is not None and at <= self.newest
            if self.newest is not None and at <= self.newest - self.span.to_timedelta64():
                if not done:
                    self.log(f"{name} came too late: {moment(at)} has left the window.")
            elif start is not None and at <= start - self.span.to_timedelta64():
                continue
            elif self.scans.take(arrival) and not done:
                return arrival
        return None

    def _update(self, arrival: Arrival | None) -> None:
        before = dict(self.scans.window)
        try:
            storm = self._storm()
            self.interval = storm.interval
        except RainfieldError as error:
            if arrival and len(before) > 1:
                del before[arrival.time]
                self.scans.window = before
                self.log(f"{arrival.name} does not go with the other scans: ignored. {error}")
            else:
                self.log(f"Waiting for more scans. {error}")
            return
        self.newest = max(self.scans.window)
        if (until := self.settings.until) is not None:
            self.finished = storm.time[-1] >= until
            if storm.time[0] > until:
                return
            storm = storm.select(until=until)
        self._write(storm, arrival)
        state = self.results.state
        state.interval = self.interval.total_seconds()
        state.newest = str(self.newest)
        state.folder = self.scans.memory
        state.save(self.results.store, self.results.of)

    def _storm(self) -> Storm:
        """The window. Trouble with the gauges must not hold up the nowcast."""
        notes: list[str] = []
        scans = self.scans.scans(self.span, notes)
        settings = self.settings
        if self.tables.gauges:
            network: Network | None
            try:
                network = self.tables.network(gauge_period(scans, settings), settings, notes)
            except RainfieldError as error:
                self._say_once(f"The gauges' new readings cannot be read yet. {error}")
                network = self.tables.last_good
            try:
                return storm_of(scans, network, settings, notes)[0]
            except RainfieldError as error:
                self._say_once(f"Going on without the gauges. {error}")
        return storm_of(scans, None, settings, notes)[0]

    def _write(self, storm: Storm, arrival: Arrival | None) -> None:
        results = self.results
        began = perf_counter()
        due = results.due(storm, self.settings.start, self.scans.has_moved)
        if arrival and not due:
            self.log(f"Took in {arrival.name}, which brings no new or changed merged field.")
        events = {scan: _EVENTS[results.what_changed(storm, scan)] for scan in due}
        events |= {t: "Missing scan" for t in due if np.isnan(storm.radar.values[t]).all()}
        ready = workers_for(storm, self.workers.cores, None, results.steps, results.members)
        self.workers.cores = ready.cores

        def report(scan: int, names: list[str]) -> None:
            nonlocal began
            gauges = int(np.isfinite(storm.gauge.values[scan]).sum())
            seconds = perf_counter() - began
            began = perf_counter()
            self.log(
                f"{events[scan]}, {moment(storm.time[scan])}: wrote {' and '.join(names)}, "
                f"with {gauges} gauges, in {seconds:.1f} s."
            )

        state = results.state
        learnt = state.learnt
        try:
            if due:
                results.write(storm, due, self.workers, report)
        except RainfieldError as error:
            self.log(f"Failed at {moment(storm.time[-1])}, to be tried at the next scan. {error}")
        if state.learnt != learnt:
            self.log(f"Fitted the gauges anew. {verdict_of(state.gauge_fits)['verdict']}")
            for caution in cautions_of(state.gauge_fits):
                self._say_once(f"Note: {caution}")

    def _say_once(self, line: str) -> None:
        if line not in self.said:
            self.said = dict.fromkeys([*self.said, line][-_MOST_SAID:])
            self.log(line)
