"""The merged fields and the nowcast of a window of scans that moves on."""

import dataclasses
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.inference.configuration import Configuration, seed_or_fresh
from rainfield.inference.fitting import fit_storm
from rainfield.inference.pieces import starting
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.pieces.plan import GAUGES
from rainfield.io.files import read_tree, save, stamp, write_tree
from rainfield.jobs.folder import JobFolder
from rainfield.jobs.kinds import WATCH
from rainfield.jobs.tasks import Workers
from rainfield.jobs.work import working
from rainfield.modelling.fitted import Fitted
from rainfield.prediction.grids import check_future_radar, from_whole
from rainfield.prediction.pieces.running import predicted
from rainfield.prediction.request import Request, requested

_FEWEST_NEW = 5
_ENOUGH_WET = 30
_OF_THE_WINDOW = ("merged_total_mm", "gauge_total_mm", "gauges")


class Products:
    """Writes into `folder`, and keeps there what a restart needs."""

    def __init__(self, folder: JobFolder, of: Configuration, steps: int, members: int) -> None:
        check_future_radar(of.workflow, False)
        self.folder = folder
        self.of = of
        self.steps = steps
        self.members = members
        self.lent: list[xr.Dataset] | None = None
        """The last fit to the gauges, whose parameters serve until there is enough new rain."""
        self.state: dict[str, Any] = {"written": {}, "learnt": None}
        if (folder / WATCH.description).exists():
            self._recall()
        seed = of.run.get("random_seed")
        self.state["seed"] = seed_or_fresh(self.state.get("seed") if seed is None else seed)
        self._template = (
            starting.pieced(starting.specimen(), of, fit_storm) if of.can_be_pieced else None
        )

    def due(self, storm: Storm, since: np.datetime64 | None, moved: bool) -> list[int]:
        """The scans from a time on whose readings are not those of their merged field."""
        written = self.state["written"]
        times = storm.time
        # If the window has moved, what left it may have been summed into its first scan.
        first = int(str(times[0]) in written and (moved or min(written) < str(times[0])))
        scans = (t for t in range(first, len(times)) if since is None or times[t] >= since)
        return [t for t in scans if self.what_changed(storm, t)]

    def what_changed(self, storm: Storm, scan: int) -> str:
        """One of "new", "radar" and "gauges"; empty if nothing did, or if readings only went."""
        before = self.state["written"].get(str(storm.time[scan]))
        if before is None:
            return "new"
        radar, gauges, count = _digest(storm, scan)
        if radar != before[0] and not np.isnan(storm.radar.values[scan]).all():
            return "radar"
        return "gauges" if radar == before[0] and gauges != before[1] and count >= before[2] else ""

    def write(
        self, storm: Storm, scans: list[int], workers: Workers
    ) -> Iterator[tuple[int, list[str]]]:
        """Each scan, the last one first, with the names of the files that it has been given."""
        times = storm.time
        written = self.state["written"]
        self.state["written"] = written = {
            time: written[time] for time in sorted(written)[-len(times) - 1 :]
        }
        predict = self._in_pieces if self._template else self._whole(storm)
        for scan in sorted(scans, reverse=True):
            whole = requested(storm, pieces=True, streamed=True)
            names = []
            requests = {"merged": dataclasses.replace(whole, scans=times[[scan]])}
            if scan == len(times) - 1:
                ahead = requested(
                    storm, self.steps, members=self.members, pieces=True, streamed=True
                )
                requests["nowcast"] = ahead
            for kind, request in requests.items():
                names.append(f"{kind}_{pd.Timestamp(times[scan]):%Y%m%dT%H%M%S}.nc")
                predict(storm, request, workers, self.folder / names[-1])
            written[str(times[scan])] = _digest(storm, scan)
            yield scan, names

    def remember(self, **more: Any) -> None:
        """Save the state, with whatever else the caller needs."""
        self.state |= more
        tree = xr.DataTree.from_dict({str(n): piece for n, piece in enumerate(self.lent or ())})
        tree.attrs = {**stamp("watch state"), "state": json.dumps(self.state), "model": self._model}
        with self.folder.writing(WATCH.description) as scratch:
            write_tree(tree, scratch)

    @property
    def _model(self) -> str:
        return json.dumps([self.of.workflow.name, self.of.chosen], sort_keys=True, default=str)

    def _recall(self) -> None:
        with self.folder.reading(WATCH.description) as path:
            tree = read_tree(path)
            self.state |= json.loads(tree.attrs["state"])
        if tree.attrs["model"] == self._model and tree.children:
            self.lent = [tree[str(n)].to_dataset() for n in range(len(tree.children))]

    def _seed(self, storm: Storm) -> int:
        """Its own for each window, or every merged field would have the same Monte Carlo error."""
        last = int(storm.time[-1].astype("M8[s]").astype(np.int64)) % 2**63
        return int(np.random.default_rng([self.state["seed"], last]).integers(2**31))

    def _in_pieces(self, storm: Storm, request: Request, workers: Workers, path: Path) -> None:
        assert self._template is not None
        wet = storm.gauge.values > self._template.model.radar_scale.dry_threshold
        seed = self._seed(storm)
        learning = self._has_more_to_learn(wet, storm.time)
        known = {} if learning else {GAUGES: self.lent or []}
        fit = PiecedFit(storm, self._template.attrs | {"seed": seed}, self._template.recipe, known)
        with self.folder.scratch() as scratch, working(scratch, workers) as work:
            if learning and fit.survey.echo.any() and (pieces := fit.pieces(GAUGES, work)):
                self.lent = fit.known[GAUGES] = pieces
                last = storm.time[np.isfinite(storm.gauge.values).any(1)][-1]
                self.state["learnt"] = {"until": str(last), "wet": int(wet.sum())}
            predicted(fit, request, work, seed, path)

    def _has_more_to_learn(self, wet: np.ndarray, times: np.ndarray) -> bool:
        """When the new wet readings are as many as the last fit had; or enough, and all is new."""
        if self.lent is None:
            return True
        before = self.state["learnt"]["wet"]
        until = np.datetime64(self.state["learnt"]["until"])
        new = wet[times > until].sum()
        return bool(new >= max(_FEWEST_NEW, before) or (new >= _ENOUGH_WET and times[0] > until))

    def _whole(self, storm: Storm) -> Any:
        """A model that has no pieces is fitted afresh to each window."""
        run = self.of.run | {"random_seed": self._seed(storm), "progressbar": False}
        fit = Fitted(fit_storm(storm, self.of.workflow.name, self.of.chosen, **run))
        merged = from_whole(fit, requested(storm), None, None)

        def predict(storm: Storm, request: Request, workers: Workers, path: Path) -> None:
            if request.steps is not None:
                save(from_whole(fit, request, None, None), path)
                return
            one = merged.sel(time=request.scans)
            one.attrs = {k: v for k, v in one.attrs.items() if k not in _OF_THE_WINDOW}
            save(one, path)

        return predict


def _digest(storm: Storm, scan: int) -> list[int]:
    """Of a scan's radar and of its gauges' readings, and the number of those."""
    gauge = storm.gauge[scan].dropna("station")
    readings = str(sorted(zip(gauge["station"].values, gauge.values.round(4), strict=True)))
    radar = np.nan_to_num(storm.radar.values[scan], nan=-1)
    return [zlib.crc32(radar.data), zlib.crc32(readings.encode()), gauge.size]
