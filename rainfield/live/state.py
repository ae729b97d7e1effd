"""What a watch keeps in its folder, so that a restart repeats nothing."""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Any, Self, TypedDict

import xarray as xr

from rainfield.inference.configuration import Configuration, seed_or_fresh
from rainfield.io.files import read_tree, stamp, write_tree
from rainfield.jobs.folder import JobFolder
from rainfield.jobs.kinds import WATCH


class Learnt(TypedDict):
    """The time of the last reading that a fit to the gauges had, and its count of wet ones."""

    until: str
    wet: int


@dataclass
class State:
    """The fields' names are those in the file, which earlier releases wrote too."""

    seed: int
    written: dict[str, list[int]] = field(default_factory=dict)
    """By a scan's time, the checksums of the readings that its merged field was made from."""
    learnt: Learnt | None = None
    interval: float = 0.0
    """Between scans, in seconds."""
    newest: str | None = None
    """The time of the last scan that was taken in."""
    folder: dict[str, Any] = field(default_factory=dict)
    """The memory of the folder of scans."""
    gauge_fits: list[xr.Dataset] = field(default_factory=list)
    """The last fit to the gauges, whose parameters serve until there is enough new rain."""

    @classmethod
    def recalled(cls, store: JobFolder, of: Configuration) -> Self:
        """The saved state, or a new one. A restart may bring another seed, or another model."""
        seed = of.sampling.random_seed
        if not (store / WATCH.description).exists():
            return cls(seed_or_fresh(seed))
        with store.reading(WATCH.description) as path:
            tree = read_tree(path)
            state = cls(**json.loads(tree.attrs["state"]))
            if tree.attrs["model"] == _model(of):
                state.gauge_fits = [tree[str(n)].to_dataset() for n in range(len(tree.children))]
        return state if seed is None else dataclasses.replace(state, seed=seed_or_fresh(seed))

    def save(self, store: JobFolder, of: Configuration) -> None:
        """The fits are the file's groups, and the rest is JSON in an attribute."""
        rest = {name: value for name, value in vars(self).items() if name != "gauge_fits"}
        tree = xr.DataTree.from_dict({str(n): fit for n, fit in enumerate(self.gauge_fits)})
        tree.attrs = {**stamp("watch state"), "state": json.dumps(rest), "model": _model(of)}
        with store.writing(WATCH.description) as scratch:
            write_tree(tree, scratch)


def _model(of: Configuration) -> str:
    return json.dumps([of.workflow.name, of.chosen], sort_keys=True, default=str)
