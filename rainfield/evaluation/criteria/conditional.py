"""The criteria that condition on the latent field, side by side where they are comparable."""

from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from rainfield.errors import RainfieldError, some
from rainfield.evaluation.criteria import estimates
from rainfield.evaluation.criteria.estimates import Estimate
from rainfield.evaluation.criteria.records import Scored, scored
from rainfield.evaluation.verdicts import judged
from rainfield.inference.convergence import CONVERGED, NOT_ASSESSED, NOT_CONVERGED, status
from rainfield.inference.intervals import DRY
from rainfield.inference.likelihood_layout import INSTRUMENTS

CRITERIA = ("loo", "waic", "dic", "dic_variance", "pmcc")
TITLES = {
    "gauge": "Gauges",
    "radar": "Radar",
    "both": "Gauges and radar",
    "loo": "PSIS-LOO",
    "waic": "WAIC",
    "dic": "DIC",
    "dic_variance": "DIC, variance form",
    "pmcc": "PMCC",
}
_SHARED = "the probability of an interval around each reading"
_CROSS_VALIDATE = "Go by the held-out scores, which hold for any model."
_ACROSS_MODELS = "a criterion that is conditional on the latent field cannot rank different models"
_ALWAYS = (
    "Lower is better. The conditional criteria take each model's latent field as given: they "
    "predict one reading given all its neighbours, and reward a field that overfits the gauges. "
    "Do not choose between models by them.",
    "Their standard errors treat readings as independent, so they are likely too small. The "
    "variance form of DIC is not a sum over readings, so its standard errors are Monte Carlo "
    "errors.",
)

_COLUMNS = [
    "instrument",
    "criterion",
    "fit",
    "rank",
    "value",
    "se",
    "misfit",
    "penalty",
    "parameters",
]
_COLUMNS += [
    "difference",
    "difference_se",
    "readings",
    "draws",
    "warning",
    "measure",
    "convergence",
]


class Criteria(NamedTuple):
    """The table is empty if no two fits can be compared."""

    table: pd.DataFrame
    notes: list[str]
    refused: list[str]


def criteria_of(assessed: list["Assessment"]) -> Criteria:
    """LOO, WAIC, DIC and PMCC, for each instrument and for both together.

    Models that treat zeros and rounding alike are scored by their own likelihoods, in mm/h with
    Jacobians. Otherwise LOO and WAIC score the probability of intervals that all of them share.
    """
    refused: list[str] = []
    notes = list(_ALWAYS)
    rows = []
    chosen: dict[str, dict[str, dict[str, Estimate]]] = {}
    measures = {}
    for instrument in INSTRUMENTS:
        rivals = _same_readings(assessed, instrument, refused)
        if rivals:
            chosen[instrument], measures[instrument] = _on_one_measure(
                rivals, instrument, notes, refused
            )
    contested = any(len(found["pmcc"]) >= min(2, len(assessed)) for found in chosen.values())
    if not contested:
        chosen = {}
        notes = []
    if len(chosen) == len(INSTRUMENTS):
        chosen["both"] = _both(chosen["gauge"], chosen["radar"], assessed)
        measures["both"] = "; ".join(dict.fromkeys(measures.values()))

    statuses = {fit.name: fit.status for fit in assessed}
    models = {fit.name: fit.model for fit in assessed}
    for instrument, criteria in chosen.items():
        for criterion, found in criteria.items():
            measure = "log(1 + mm/h)" if criterion == "pmcc" else measures[instrument]
            labels = {"instrument": instrument, "criterion": criterion}
            is_across = len({models[name] for name in found}) > 1
            for row in _ranked(found):
                row["warning"] = "; ".join(
                    filter(None, [_ACROSS_MODELS * is_across, row["warning"]])
                )
                rows.append(
                    labels | row | {"measure": measure, "convergence": statuses[row["fit"]]}
                )
    for note in dict.fromkeys(note for fit in assessed for note in fit.notes):
        notes.append(f"{some(fit.name for fit in assessed if note in fit.notes)}: {note}")
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table["model"] = table["fit"].map(models)
    table.insert(len(_COLUMNS) - 1, "converged", table["convergence"] == CONVERGED)
    return Criteria(judged(table), notes, refused)


class Assessment:
    """All that a comparison may need of one fit, so that the fit itself can leave memory."""

    def __init__(self, name: str, fit: xr.DataTree) -> None:
        found = scored(fit)
        self.name = name
        self.model = fit.attrs["model"]
        self.status = status_of(fit)
        self.instruments = {instrument: _Criteria(one) for instrument, one in found.items()}
        self.joint = estimates.dic_variance_of(*found.values()) if len(found) > 1 else None
        self.notes = []
        if self.status == NOT_CONVERGED:
            self.notes.append("the chains have NOT converged, so no figure can be relied on.")
        if fit.attrs["approximation"]:
            self.notes.append("the sampler's draws are approximate.")
        draws = fit["posterior"].sizes["chain"] * fit["posterior"].sizes["draw"]
        for instrument, one in found.items():
            if one.record.attrs.get("sequential"):
                self.notes.append(
                    "a filter sees no later scans, which puts it at a disadvantage here."
                )
            if one.draws("replicate") < draws:
                self.notes.append(
                    f"the {instrument}'s likelihood was kept for {one.draws()} of {draws} draws, "
                    f"and its intervals and replicates for {one.draws('replicate')}, evenly spaced."
                )
            if one.sample.size < one.index.size:
                self.notes.append(
                    f"the {instrument}'s LOO is the WAIC of all readings, corrected by PSIS on "
                    f"{one.sample.size} of them; its errors include that sampling."
                )


def status_of(fit: xr.DataTree) -> str:
    """A fit judged by an earlier rule cannot be judged again if its model is not installed."""
    try:
        return status(fit)
    except RainfieldError:
        return NOT_ASSESSED if fit.attrs["converged"] else NOT_CONVERGED


class _Criteria:
    """One instrument's criteria, by the model's own likelihood and on the shared intervals."""

    def __init__(self, one: Scored) -> None:
        self.fingerprint = one.fingerprint
        self.measure = one.measure
        self.readings = one.index.size
        self.against_intervals = one.against_intervals()
        self.pmcc = estimates.pmcc_of(one)
        self.own = {
            "waic": estimates.waic_of(one),
            "dic": estimates.dic_of(one),
            "dic_variance": estimates.dic_variance_of(one),
        }
        self.shared = {"waic": estimates.waic_of(one, shared=True)}
        with suppress(RainfieldError):  # too few draws, which `_on_one_measure` says
            self.own["loo"] = estimates.loo_of(one)
            self.shared["loo"] = estimates.loo_of(one, shared=True)


def _same_readings(
    fits: list[Assessment], instrument: str, refused: list[str]
) -> dict[str, _Criteria]:
    """The largest set of fits that scored the very same readings."""
    able = {fit.name: fit.instruments[instrument] for fit in fits if instrument in fit.instruments}
    if not able:
        return {}
    title = TITLES[instrument]
    if len(able) < len(fits):
        silent = some(fit.name for fit in fits if fit.name not in able)
        refused.append(f"{title}: {silent} gave these readings no likelihood.")
    commonest, count = Counter(one.fingerprint for one in able.values()).most_common(1)[0]
    rivals = {name: one for name, one in able.items() if one.fingerprint == commonest}
    if count < len(able):
        rivals = rivals if count > 1 else {}
        odd = some(f"{name} ({one.readings})" for name, one in able.items() if name not in rivals)
        refused.append(
            f"{title}: {odd} scored different readings{' from the others' * bool(rivals)}. Fit "
            "the same storm, with the same --until, --last and screening."
        )
    return rivals


def _on_one_measure(
    rivals: dict[str, _Criteria], instrument: str, notes: list[str], refused: list[str]
) -> tuple[dict[str, dict[str, Estimate]], str]:
    """The estimates that can be compared, by criterion and fit; and their measure, in words."""
    title = TITLES[instrument]
    measure = next(iter(rivals.values())).measure
    usable = {name: one.own for name, one in rivals.items()}
    if any(one.measure != measure for one in rivals.values()):
        kinds = {one.measure: name for name, one in rivals.items()}
        notes.append(
            f"{title}: the likelihoods differ in kind "
            f"({'; '.join(f'{name}: {kind}' for kind, name in kinds.items())}). So LOO and WAIC "
            f"score {_SHARED}, the same for all, with everything up to {DRY} mm/h as dry."
        )
        refused.append(
            f"{title}: DIC, because it uses each model's own deviance, and a density cannot be "
            "compared with a probability. Go by the held-out scores."
        )
        usable = {name: one.shared for name, one in rivals.items() if not one.against_intervals}
        refused += [
            f"{title}: LOO and WAIC of {name}, because {one.against_intervals}. {_CROSS_VALIDATE}"
            for name, one in rivals.items()
            if name not in usable
        ]
        measure = _SHARED
    if short := [name for name, found in usable.items() if "loo" not in found]:
        refused.append(f"{title}: LOO of {some(short)}, for too few draws. Fit with more --draws.")
    chosen = {
        criterion: {name: found[criterion] for name, found in usable.items() if criterion in found}
        for criterion in CRITERIA
    }
    return chosen | {"pmcc": {name: one.pmcc for name, one in rivals.items()}}, measure


def _both(
    gauge: dict[str, dict[str, Estimate]],
    radar: dict[str, dict[str, Estimate]],
    fits: list[Assessment],
) -> dict[str, dict[str, Estimate]]:
    return {
        criterion: {
            fit.name: fit.joint
            if criterion == "dic_variance"
            else estimates.together([gauge[criterion][fit.name], radar[criterion][fit.name]])
            for fit in fits
            if fit.joint and fit.name in gauge[criterion] and fit.name in radar[criterion]
        }
        for criterion in CRITERIA
    }


def _ranked(found: dict[str, Estimate]) -> list[dict[str, Any]]:
    order = sorted(found.items(), key=lambda item: item[1].value)
    return [
        {
            "fit": name,
            "rank": rank,
            "value": estimate.value,
            "se": estimate.error(),
            "misfit": estimate.misfit,
            "penalty": estimate.penalty,
            "parameters": estimate.parameters,
            "difference": estimate.value - order[0][1].value,
            "difference_se": estimate.error(order[0][1]),
            "readings": estimate.readings,
            "draws": estimate.draws,
            "warning": estimate.warning,
        }
        for rank, (name, estimate) in enumerate(order, 1)
    ]
