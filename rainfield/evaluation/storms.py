"""Several storms in one ranking: which fits are of one storm, and each model's row over all."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from rainfield.errors import some
from rainfield.evaluation.assessing import Assessed
from rainfield.evaluation.ranking import Standings, across_storms
from rainfield.evaluation.sources import model_labels, numbered
from rainfield.inference.convergence import worst
from rainfield.io.remarks import count, moment

type ByStorm = dict[str, dict[str, Assessed]]
"""For each storm, its fits by the names of their rows."""

BY_STORM = (
    "Each storm counts once, and standard errors treat a storm as one point. Ratios to a baseline "
    "are geometric means over the storms, so that the wettest does not decide them."
)


def by_storm(fits: Sequence[Assessed]) -> tuple[ByStorm, list[str]]:
    """The storms and models that can share a ranking, and why any other fit cannot.

    Two fits are of one storm if they have the same gauge readings or the same radar. With one
    storm the rows are named after the fits, and with several after their models.
    """
    groups: list[list[Assessed]] = []
    for fit in fits:
        kin = (g for g in groups if any(one.marks.items() & fit.marks.items() for one in g))
        if (group := next(kin, None)) is None:
            groups.append(group := [])
        group.append(fit)
    labels = model_labels([[fit.identity for fit in group] for group in groups])
    names = numbered(moment(group[0].time[0]) for group in groups)
    storms = {
        name: dict(zip(own, group, strict=True))
        for name, own, group in zip(names, labels, groups, strict=True)
    }

    storms = _complete(storms)
    used = [fit for group in storms.values() for fit in group.values()]
    if len(storms) == 1:
        storms = {name: {fit.name: fit for fit in used} for name in storms}
    refused = []
    if odd := [fit.name for fit in fits if fit not in used]:
        refused.append(
            f"{some(odd)} scored different readings from the others. Fit every model to every "
            "storm, with the same --until and --last."
        )
    return storms, refused


def _complete[T](storms: dict[str, dict[str, T]]) -> dict[str, dict[str, T]]:
    """The largest table of storms by models that has no gap, with two models if it can."""
    where: dict[str, set[str]] = {}
    for storm, fits in storms.items():
        for model in fits:
            where.setdefault(model, set()).add(storm)
    blocks = []
    for chosen in (a & b for a in where.values() for b in where.values() if a & b):
        blocks.append((chosen, [model for model in where if chosen <= where[model]]))
    chosen, models = max(blocks, key=lambda b: (len(b[1]) > 1, len(b[0]) * len(b[1]), len(b[0])))
    return {s: {model: storms[s][model] for model in models} for s in storms if s in chosen}


def overlapping(storms: ByStorm) -> list[str]:
    """A caution, if some storms have scans at the same times."""
    times = [next(iter(fits.values())).time for fits in storms.values()]
    uses = Counter(np.concatenate(times).tolist())
    names = [k for k, t in zip(storms, times, strict=True) if any(uses[v] > 1 for v in t.tolist())]
    return [
        f"The storms {some(names)} overlap in time. If they are of one region they are not "
        "independent, and the standard errors are too small."
    ] * bool(names)


def pooled(each: Mapping[str, Standings], among: int) -> tuple[Standings, list[str]]:
    """One ranking from those of some storms, `among` so many, and what was left out of it."""
    if len(each) == 1:
        (only,) = each.values()
        return only if among == 1 else only.labelled(storms=1), []
    block = _complete({storm: dict.fromkeys(one.fits["fit"]) for storm, one in each.items()})
    models = list(next(iter(block.values())))
    lacking = {name for one in each.values() for name in one.fits["fit"]} - set(models)
    refused = [
        f"{some([*sorted(lacking), *(s for s in each if s not in block)])} left out of "
        "the ranking, which needs every model's score on every storm."
    ] * (bool(lacking) or len(block) < len(each))
    kept = {
        storm: each[storm]._replace(fits=each[storm].fits[each[storm].fits["fit"].isin(models)])
        for storm in block
    }
    found = across_storms(kept)
    rows = pd.concat([one.fits for one in kept.values()])
    found = found.labelled(instrument=rows["instrument"].iloc[0])
    if "lead" in rows:
        minutes = {"minutes": rows["minutes"].min(), "most_minutes": rows["minutes"].max()}
        found = found.labelled(lead=rows["lead"].iloc[0], **minutes)
    rules = {"pareto_k": "max", "refits": "sum", "warning": _doubts, "convergence": worst}
    rules = {key: rule for key, rule in (rules | {"reliable": "all"}).items() if key in rows}
    return found._replace(fits=found.fits.join(rows.groupby("fit").agg(rules), "fit")), refused


def each_storms_rows(each: Mapping[str, Standings]) -> list[pd.DataFrame]:
    """The rows of the fits and of the baselines, with their `storm` and their `kind`."""
    return [
        table.assign(storm=storm, kind=kind)[["storm", "kind", *table]]
        for storm, one in each.items()
        for kind, table in zip(("fit", "baseline"), one, strict=True)
        if len(table)
    ]


def _doubts(warnings: pd.Series) -> str:
    """Each reason, with the number of storms that it holds for."""
    reasons = Counter(reason for warning in warnings for reason in warning.split("; ") if reason)
    storms = count(len(warnings), "storm")
    return "; ".join(f"on {number} of {storms}, {reason}" for reason, number in reasons.items())
