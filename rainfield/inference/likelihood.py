"""What a fit keeps of each draw's log-likelihood and predictions."""

from typing import Any

import numpy as np
import xarray as xr

from rainfield.models.family import Draw, Run
from rainfield.storm import Storm


class LikelihoodRecord:
    """One chain's log-likelihoods. All that it remembers is in `state`, for checkpoints."""

    def __init__(self, storm: Storm, run: Run) -> None:
        self.storm, self.run = storm, run
        self.state: dict[str, Any] = {}

    def add(self, index: int, draw: Draw, kept: bool, rng: np.random.Generator) -> None:
        """Take in draw number `index`. `kept` marks the draws of the group `kept`."""
        observed = self.storm.gauge.values
        seen = np.isfinite(observed)
        if draw.gauge is not None and seen.any():
            if "gauge" not in self.state:
                self.state["gauge"] = np.zeros((self.run.draws, seen.sum()))
            self.state["gauge"][index] = draw.gauge.logp(observed)[seen]


def likelihood_groups(chains: list[LikelihoodRecord]) -> dict[str, xr.Dataset]:
    """The groups that ArviZ's criteria read."""
    if "gauge" not in chains[0].state:
        return {}
    logp = np.stack([chain.state["gauge"] for chain in chains])
    coords = {"chain": np.arange(logp.shape[0]), "draw": np.arange(logp.shape[1])}
    gauge = (("chain", "draw", "gauge_reading"), logp)
    return {"log_likelihood": xr.Dataset({"gauge": gauge}, coords)}
