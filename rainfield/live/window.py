"""The merged fields and the nowcast of a window of scans that moves on."""

import dataclasses
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from rainfield.data.storm import Storm
from rainfield.inference.configuration import Configuration
from rainfield.inference.fitting import fit_storm
from rainfield.inference.pieces import starting
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.pieces.plan import GAUGES
from rainfield.io.files import save
from rainfield.jobs.folder import JobFolder
from rainfield.jobs.tasks import Workers
from rainfield.jobs.work import Work, working
from rainfield.live.state import State
from rainfield.modelling.fitted import Fitted
from rainfield.prediction.request import Request, requested
from rainfield.prediction.running import predicted

_FEWEST_NEW = 5
"""Fewer new wet readings than this never call for a new fit to the gauges."""
_ENOUGH_WET = 30
"""So many call for one as soon as the last fit's scans have left the window."""
_OF_THE_WINDOW = ("merged_total_mm", "gauge_total_mm", "gauges")
"""The attributes of a merge that do not hold for one scan of it."""

type Predict = Callable[[Request, Path], None]
"""Writes a result of one window."""


class WindowResults:
    """Writes them into `store`, and notes in its `state` what they were made from."""

    def __init__(self, store: JobFolder, of: Configuration, steps: int, members: int) -> None:
        self.store = store
        self.of = of
        self.steps = steps
        self.members = members
        self.state = State.recalled(store, of)
        self._template = (
            starting.pieced(starting.specimen(), of, fit_storm) if of.can_be_pieced else None
        )
        """Has the attributes and the recipe of each window's fit, whose settings it has tried."""

    def due(self, storm: Storm, since: np.datetime64 | None, moved: bool) -> list[int]:
        """The scans from a time on whose readings are not those of their merged field."""
        written = self.state.written
        times = storm.time
        # If the window has moved, what left it may have been summed into its first scan.
        first = int(str(times[0]) in written and (moved or min(written) < str(times[0])))
        scans = (t for t in range(first, len(times)) if since is None or times[t] >= since)
        return [t for t in scans if self.what_changed(storm, t)]

    def what_changed(self, storm: Storm, scan: int) -> str:
        """One of "new", "radar" and "gauges"; empty if nothing did, or if readings only went."""
        before = self.state.written.get(str(storm.time[scan]))
        if before is None:
            return "new"
        radar, gauges, count = _digest(storm, scan)
        radar_before, gauges_before, count_before = before
        if radar != radar_before and not np.isnan(storm.radar.values[scan]).all():
            return "radar"
        gauges_are_new = gauges != gauges_before and count >= count_before
        return "gauges" if radar == radar_before and gauges_are_new else ""

    def write(
        self,
        storm: Storm,
        scans: list[int],
        workers: Workers,
        report: Callable[[int, list[str]], None],
    ) -> None:
        """The last scan goes first. Each is reported with the names of the files that it got."""
        times = storm.time
        written = self.state.written
        # One scan before the window is kept, by which `due` can tell that the window has moved.
        self.state.written = {time: written[time] for time in sorted(written)[-len(times) - 1 :]}
        of_all_scans = requested(storm, pieces=True, streamed=True)
        with self._in_pieces(storm, workers) if self._template else self._whole(storm) as predict:
            for scan in sorted(scans, reverse=True):
                at = f"{pd.Timestamp(times[scan]):%Y%m%dT%H%M%S}"
                merge = dataclasses.replace(of_all_scans, scans=times[[scan]])
                requests = {f"merged_{at}.nc": merge}
                if scan == len(times) - 1:
                    requests[f"nowcast_{at}.nc"] = requested(
                        storm, self.steps, members=self.members, pieces=True, streamed=True
                    )
                for name, request in requests.items():
                    predict(request, self.store / name)
                self.state.written[str(times[scan])] = _digest(storm, scan)
                report(scan, list(requests))

    def _seed(self, storm: Storm) -> int:
        """Its own for each window, or every merged field would have the same Monte Carlo error."""
        last = int(storm.time[-1].astype("M8[s]").astype(np.int64)) % 2**63
        return int(np.random.default_rng([self.state.seed, last]).integers(2**31))

    @contextmanager
    def _in_pieces(self, storm: Storm, workers: Workers) -> Iterator[Predict]:
        """One fit in pieces, and so one survey, serves all results of a window."""
        assert self._template is not None
        attrs = self._template.attrs | {"seed": self._seed(storm)}
        fit = PiecedFit(storm, attrs, self._template.recipe)
        with self.store.scratch() as scratch, working(scratch, workers) as work:

            def predict(request: Request, path: Path) -> None:
                predicted(fit, request, path, work=work)
                work.folder.clear()  # the next result's draws have the same names

            self._give_gauge_fits(fit, work)
            yield predict

    def _give_gauge_fits(self, fit: PiecedFit, work: Work) -> None:
        """The last ones; or new ones, which are then kept, if there is more to learn."""
        storm = fit.storm
        state = self.state
        wet = fit.survey.wet_gauges
        if not self._has_more_to_learn(wet, storm.time):
            fit.known[GAUGES] = state.gauge_fits
        elif fit.survey.echo.any() and (pieces := fit.pieces(GAUGES, work)):
            fit.known[GAUGES] = state.gauge_fits = pieces
            last = storm.time[np.isfinite(storm.gauge.values).any(1)][-1]
            state.learnt = {"until": str(last), "wet": int(wet.sum())}

    def _has_more_to_learn(self, wet: np.ndarray, times: np.ndarray) -> bool:
        """When the new wet readings are as many as the last fit had; or enough, and all is new."""
        learnt = self.state.learnt
        if learnt is None or not self.state.gauge_fits:
            return True
        until = np.datetime64(learnt["until"])
        new = wet[times > until].sum()
        all_is_new = times[0] > until
        return bool(new >= max(_FEWEST_NEW, learnt["wet"]) or (new >= _ENOUGH_WET and all_is_new))

    @contextmanager
    def _whole(self, storm: Storm) -> Iterator[Predict]:
        """A model that has no pieces is fitted afresh to each window, and merges all its scans."""
        run = self.of.run | {"random_seed": self._seed(storm), "progressbar": False}
        fit = Fitted(fit_storm(storm, self.of.model, self.of.chosen, prior_checks=False, **run))
        merged = predicted(fit, requested(storm))

        def predict(request: Request, path: Path) -> None:
            if request.ahead:
                predicted(fit, request, path)
                return
            one = merged.sel(time=request.scans)
            one.attrs = {k: v for k, v in one.attrs.items() if k not in _OF_THE_WINDOW}
            save(one, path)

        yield predict


def _digest(storm: Storm, scan: int) -> list[int]:
    """Of a scan's radar and of its gauges' readings, and the number of those."""
    gauge = storm.gauge[scan].dropna("station")
    readings = str(sorted(zip(gauge["station"].values, gauge.values.round(4), strict=True)))
    radar = np.nan_to_num(storm.radar.values[scan], nan=-1)
    return [zlib.crc32(radar.data), zlib.crc32(readings.encode()), gauge.size]
