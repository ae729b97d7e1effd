"""What a fit and its data show, in sentences."""

import math

import numpy as np
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.inference.convergence import NOT_CONVERGED, Diagnosis, limits
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import is_of_storm_model, workflow_of
from rainfield.report import facts

# Draws are piled against a bound if their 5 % point is within this share of their median distance
# from it. The share is 0.07 for an exponential, 0.09 for a half-normal and 0.21 for a Gamma(2).
_PILED = 0.2
_NEAR = 0.01
_CLEARER = 0.1
_COMPASS = (
    "east",
    "north-east",
    "north",
    "north-west",
    "west",
    "south-west",
    "south",
    "south-east",
)


def cautions(fitted: Fitted, diagnosis: Diagnosis) -> list[str]:
    """Everything but convergence that a reader should know before using the results."""
    return [*about_data(fitted.storm), *diagnosis.cautions, *at_bounds(fitted)]


def at_bounds(fitted: Fitted) -> list[str]:
    """A warning for each scalar parameter that the data press against an end of its range."""
    prior = fitted.group("prior")
    posterior = fitted.group("posterior")
    found = []
    for name in (name for name in prior.data_vars if name in posterior):
        low, high = prior[name].attrs.get("support", (-math.inf, math.inf))
        draws = posterior[name].values
        for side, bound in (("lower", low), ("upper", high)):
            if math.isfinite(bound) and pressed(draws, prior[name].values, bound, high - low):
                found.append(
                    f"{name} is at its {side} bound of {bound:g} (median {np.median(draws):.5g}). "
                    "The data may want a value that the prior or the model rules out, so its "
                    "interval says little. Check the prior, or compare with another model."
                )
    return found


def pressed(posterior: np.ndarray, prior: np.ndarray, bound: float, width: float) -> bool:
    """Whether the data moved the draws to a bound, of a range that is `width` wide.

    They must be nearer to it than most of the prior, and either piled against it or within one
    per cent of it. Being small is not being near zero, since that depends on the units.
    """
    nearest, typical, furthest = np.quantile(np.abs(posterior - bound), [0.05, 0.5, 0.95])
    moved = typical < np.quantile(np.abs(prior - bound), 0.25)
    return bool(
        moved and (nearest <= _PILED * typical or furthest < _NEAR * min(abs(bound), width))
    )


def next_step(fitted: Fitted, diagnosis: Diagnosis) -> str:
    """What to do after reading the verdict."""
    model = "FILE.py:FUNCTION" if is_of_storm_model(fitted) else fitted.name
    if diagnosis.status != NOT_CONVERGED:
        return (
            "These checks reuse the fitted readings, so they can show that the model is wrong but "
            "not that it predicts well. For a full cross-validation of the merged field, run "
            f"`rainfield validate STORM --model {model}`."
        )
    sizes = fitted.group("posterior").sizes
    chains = sizes.get("chain", 1)
    draws = sizes.get("draw", 1)
    workflow = workflow_of(fitted)
    usual = workflow.samplers[fitted.sampler]
    scalars = [name for name in diagnosis.table.index if fitted.tree["posterior"][name].ndim == 2]
    least = diagnosis.table.loc[scalars, ["ess_bulk", "ess_tail"]].min(axis=None)
    # Effective sizes of poorly mixed chains are rough, so the run grows by five times at most.
    factor = np.clip(np.nan_to_num(limits(workflow)[1] / np.maximum(least, 1)), 2, 5)
    draws = max(usual.draws, math.ceil(factor) * draws)
    tune = max(usual.tune, 2 * int(fitted.tree.attrs["tuning_steps"]))
    return (
        f"Do not rely on these results yet. Fit again with `--model {model} --draws {draws} "
        f"--tune {tune} --chains {max(2, chains)}`, and add a time limit such as "
        "`--until-converged 30min` to sample on until the chains converge. If that does not help, "
        "find the parameters whose chains disagree in the trace plots, and fix them or narrow "
        "their priors with `--set`."
    )


def radar_against_gauges(storm: Storm) -> list[str]:
    """How the instruments' totals differ, and whether their clocks seem to."""
    gauge, radar = (float(readings.sum()) for readings in facts.pairs(storm))
    found = []
    if gauge > 0:
        found.append(
            f"Above the gauges, the radar saw {100 * radar / gauge:.0f} % of the rain they caught."
        )
    correlation = facts.lag_correlation(storm)
    if 0 in correlation.index:
        best = float(correlation.idxmax())
        if correlation[best] > max(correlation[0.0], 0.2) + _CLEARER:
            more = " or more" if best in correlation.index[[0, -1]] else ""
            found.append(
                f"They agree best if the gauges are taken to {'trail' if best > 0 else 'lead'} "
                f"the radar by {abs(best):g} minutes{more} (correlation {correlation[best]:.2f}, "
                f"against {correlation[0.0]:.2f} as given). Rain takes some minutes to fall; for "
                "a longer delay, check the clocks and time zones."
            )
    return found


def drift(motion: xr.Dataset) -> str:
    """The storm's mean velocity, and the 90 % interval of its speed."""
    mean = motion.mean([dim for dim in motion.dims if dim != "sample"])
    velocity = mean["eastward"].values + 1j * mean["northward"].values
    low, high = np.quantile(abs(velocity), [0.05, 0.95])
    if abs(velocity.mean()) <= 2 * velocity.std():
        return "The fit finds no clear overall direction of motion."
    point = _COMPASS[round(np.angle(velocity.mean()) / (np.pi / 4)) % len(_COMPASS)]
    return (
        f"On average the rain moves towards the {point} at {abs(velocity).mean():.1f} km/h "
        f"(90 % interval {low:.1f} to {high:.1f})."
    )


def about_data(storm: Storm) -> list[str]:
    """A caution, if the storm is dry or has no gauges."""
    if not (storm.radar > 0).any() and not (storm.gauge > 0).any():
        return [
            "No rain was recorded: every reading is dry or missing. The data say nothing of how "
            "rain moves or how the radar errs, so any rain or motion shown comes from the priors."
        ]
    if not storm.gauge.count():
        return [
            "There are no gauge readings, so nothing corrects the radar: the rain at the ground "
            "is only as good as the radar's calibration and the priors."
        ]
    return []
