"""`compare`: which fit predicts best what it has not seen, with the information criteria below."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rainfield import checks
from rainfield.errors import RainfieldError
from rainfield.evaluation import baselines, printing, storms
from rainfield.evaluation.assessing import HEADINGS, Assessed, assessed
from rainfield.evaluation.criteria.conditional import criteria_of
from rainfield.evaluation.criteria.marginal import marginal_table
from rainfield.evaluation.holdout.forecasts import Design
from rainfield.evaluation.holdout.left_out import GaugeLoo
from rainfield.evaluation.holdout.refits import Effort
from rainfield.evaluation.json_types import as_json_types
from rainfield.evaluation.one_storm import OneStorm
from rainfield.evaluation.ranking import Standings
from rainfield.evaluation.scores import TERMS
from rainfield.evaluation.sources import Source, named_fits
from rainfield.evaluation.stacking import stacking
from rainfield.evaluation.verdicts import against_baselines, lead_of, sentences_on

_METHODS = {
    "gauge": "Each gauge's whole series is predicted from the radar and the other gauges. In one "
    "storm, standard errors treat a gauge as one point. A difference counts if a paired t-test "
    "finds it significant at 5 %.",
    "radar": "A radar forecast, and its parameters, come from the earlier scans alone, unless it "
    "is marked. In one storm, standard errors treat an origin as one point.",
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """Fits or models ranked by held-out predictions, beside baselines and information criteria."""

    table: pd.DataFrame
    """The conditional criteria: a row for each `instrument`, `criterion` and `fit`. A `value`,
    lower for a better fit, is `misfit` plus `penalty`; `difference` is from the best. Here and in
    the other tables, a row is `reliable` unless its `warning` says why not."""
    notes: list[str]
    """What a reader must know."""
    refused: list[str]
    """What could not be compared, and why."""
    verdict: str = ""
    """Which fit is best at what, or that the data cannot tell; and whether it beats the
    baselines. Each task has a line."""
    ranking: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Best first by `crps` in mm/h: of gauges left out, or failing those, `forecasts`. Given
    several storms, it has a row for each model, with their number as `storms`."""
    forecasts: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The radar one scan ahead, best first by `crps`."""
    marginal: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The gauges' WAIC and DIC with the field integrated out, for the fits where they are exact."""
    elpd: dict[str, GaugeLoo] = field(default_factory=dict)
    """Each fit's `loo_gauges`, for `az.compare`."""
    baselines: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The simple methods' scores, with each one's name as its `fit`: for each `instrument`, and
    for forecasts at each `lead`."""
    leads: pd.DataFrame = field(default_factory=pd.DataFrame)
    """As `forecasts`, for each `lead` in scans, which is so many `minutes`. If storms differ in
    their interval, that is the shortest, and `most_minutes` the longest."""
    by_storm: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Given several storms, the rows of each `storm`, whose `kind` is "fit" or "baseline"."""
    unranked: list[str] = field(default_factory=list)
    """Those of `refused` that are about the held-out scores."""

    @property
    def weights(self) -> dict[str, float]:
        """The stacking weights by name, for `merge` and `nowcast`."""
        if "weight" not in self.ranking:
            raise RainfieldError(
                "Stacking weights come from `compare`'s scores of gauges left out, and there are "
                "none. Choose weights yourself."
            )
        return dict(zip(self.ranking["fit"], self.ranking["weight"], strict=True))

    def to_dict(self) -> dict[str, Any]:
        """Convert the comparison to the types that JSON can hold.

        Returns
        -------
        dict
            The verdict, tables, notes and refusals; not `elpd`.
        """
        tables = ("ranking", "baselines", "forecasts", "leads", "by_storm", "marginal", "table")
        names = ("verdict", *tables, "notes", "refused")
        return as_json_types({name: getattr(self, name) for name in names})

    def to_text(self, verbose: bool = False) -> str:
        """Lay the comparison out for a terminal.

        Parameters
        ----------
        verbose : bool
            Whether to add the information criteria, every warning and the notes.

        Returns
        -------
        str
            The verdict and the held-out scores, which `print` shows too.
        """
        return printing.comparison_text(self, verbose)

    def held_out(self) -> dict[str, pd.DataFrame]:
        """Get the rankings by held-out predictions.

        Returns
        -------
        dict of pandas.DataFrame
            `ranking` and `forecasts`, unless empty, by instrument.
        """
        tables = (table for table in (self.ranking, self.forecasts) if len(table))
        return {table["instrument"].iloc[0]: table for table in tables}

    def __repr__(self) -> str:
        return self.to_text()


def compare(
    fits: Mapping[str, Source] | Sequence[Source],
    *,
    origins: int = 6,
    steps: int = 6,
    window: int = 12,
    refit: bool = True,
    cores: int | None = None,
    random_seed: int = 0,
    progressbar: bool = False,
) -> Comparison:
    """Rank fits by how well they predict held-out readings, beside simple baselines.

    The main ranking is by leave-one-gauge-out cross-validation, as in `loo_gauges`, with the
    continuous ranked probability score (CRPS). Models of the radar also forecast it from earlier
    scans. The information criteria LOO, WAIC, DIC and PMCC follow; they condition on each model's
    latent field. Whatever cannot be compared is listed with the reason.

    Fits of several storms give one ranking of their models, with standard errors by storm.

    Parameters
    ----------
    fits : list or dict
        Fits or their files. A dict gives them names.
    origins, steps, window : int
        From how many scans to forecast (0 for none), how many scans ahead, and from how many of the
        latest scans each forecast learns.
    refit : bool
        Whether to fit again without later scans, and without a gauge where importance sampling
        fails. If false, those scores are marked as unreliable or left out.
    cores : int, optional
        Processes for the refits; by default all cores.
    random_seed : int
        The seed of the predictions and refits.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    Comparison
        The `verdict`, the `ranking` with scores in mm/h, and the other tables.

    Raises
    ------
    RainfieldError
        If nothing can be compared.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rival = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> comparison = rf.compare({"a": fit, "b": rival}, origins=0, refit=False)
    >>> sorted(comparison.ranking["fit"])
    ['a', 'b']
    """
    effort = Effort(
        checks.whole("The seed", random_seed),
        checks.flag("refit", refit),
        None if cores is None else checks.whole("cores", cores, 1),
        progressbar,
    )
    design = Design(
        checks.whole("origins", origins),
        checks.whole("steps", steps, 1),
        checks.whole("window", window, 2),
    )
    return comparison_of(assessed(named_fits(fits), design, effort))


def comparison_of(fits: Sequence[Assessed]) -> Comparison:
    """The tables and the verdict, from each fit's scores."""
    groups, refused = storms.by_storm(fits)
    each = {storm: OneStorm(group) for storm, group in groups.items()}
    used = [fit for group in groups.values() for fit in group.values()]
    refused += [reason for fit in used for reason in fit.refused]
    refused += [reason for one in each.values() for reason in one.refused]

    at_gauges = {storm: one.gauges for storm, one in each.items() if one.gauges}
    ahead = [
        {storm: one.leads[lead] for storm, one in each.items() if lead in one.leads}
        for lead in sorted({lead for one in each.values() for lead in one.leads})
    ]
    by_lead = [storms.pooled(found, len(each)) for found in ahead]
    leads = [found for found, _ in by_lead]
    headline: dict[str, Standings] = {}
    if at_gauges:
        found, reasons = storms.pooled(at_gauges, len(each))
        headline["gauge"] = _with_weights(found, each)
        refused += [f"{HEADINGS['gauge']}: {reason}" for reason in reasons]
    if by_lead:
        headline["radar"], reasons = by_lead[0]
        refused += [f"{HEADINGS['radar']}: {reason}" for reason in reasons]

    criteria, marginal, remarks, reasons = _criteria(groups)
    tables = {instrument: one.fits for instrument, one in headline.items()}
    contested = [t for t in tables.values() if len(t) * len(groups) >= min(2, len(fits))]
    if len(used) < min(2, len(fits)) or (not contested and criteria.empty):
        why = " ".join(refused + reasons) or "No readings were scored."
        raise RainfieldError(
            f"These fits cannot be compared. {why} Use `rainfield validate --model NAME`, whose "
            "scores in mm/h hold for any model."
        )
    notes = [_METHODS[instrument] for instrument in tables]
    notes += [baselines.NOTE, TERMS] * bool(tables)
    rows = []
    if len(groups) > 1:
        notes.append(storms.BY_STORM)
        rows = [table for one in (at_gauges, *ahead) for table in storms.each_storms_rows(one)]
    simple = [headline["gauge"].baselines] if "gauge" in headline else []
    return Comparison(
        criteria,
        notes + [note for fit in used for note in fit.notes] + remarks,
        refused + reasons,
        "\n".join([_verdict(tables, leads), *storms.overlapping(groups)]),
        next(iter(contested or tables.values()), pd.DataFrame()),
        tables.get("radar", pd.DataFrame()),
        marginal,
        {fit.name: fit.loo for fit in used if fit.loo},
        joined(simple + [one.baselines for one in leads]),
        joined([one.fits for one in leads]),
        joined(rows),
        refused,
    )


def joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all, one after another."""
    tables = [table for table in tables if len(table)] or tables[:1]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def _with_weights(found: Standings, each: Mapping[str, OneStorm]) -> Standings:
    """The gauges of several storms are resampled storm by storm."""
    names = list(found.fits["fit"])
    elpds = [one.elpd[names] for one in each.values() if set(names) <= set(one.elpd)]
    sizes = [len(elpd) for elpd in elpds]
    clusters = np.repeat(range(len(sizes)), sizes) if len(sizes) > 1 else np.arange(sizes[0])
    return found._replace(fits=found.fits.join(stacking(pd.concat(elpds), clusters), "fit"))


def _criteria(groups: storms.ByStorm) -> tuple[pd.DataFrame, pd.DataFrame, list[str], list[str]]:
    """Each storm's conditional and marginal criteria, with their notes and refusals."""
    conditional = []
    marginal = []
    notes: list[str] = []
    refused: list[str] = []
    for storm, fits in groups.items():
        found = criteria_of([fit.criteria for fit in fits.values() if fit.criteria])
        marks = [fit.marks["gauge"] for fit in fits.values() if fit.loo]
        commonest = max(marks, key=marks.count, default=None)
        alike = [fit for fit in fits.values() if fit.marks.get("gauge") == commonest]
        statuses = {fit.name: fit.status for fit in alike}
        table = marginal_table({fit.name: fit.marginal for fit in alike}, statuses)
        label = {"storm": storm} if len(groups) > 1 else {}
        conditional.append(found.table.assign(**label))
        marginal.append(table.assign(**label))
        notes += found.notes
        refused += found.refused
    notes = list(dict.fromkeys(notes))
    return joined(conditional), joined(marginal), notes, list(dict.fromkeys(refused))


def _verdict(tables: Mapping[str, pd.DataFrame], leads: Sequence[Standings]) -> str:
    said = []
    if "gauge" in tables:
        said.append(sentences_on(tables["gauge"], "predicting gauges left out"))
    if "radar" in tables:
        task = f"forecasting the radar's next scan ({lead_of(tables['radar'].iloc[0])})"
        said.append(sentences_on(tables["radar"], task))
        # The longest of the leads that most storms reach.
        firsts = [one.fits.iloc[0] for one in leads]
        best = max(firsts, key=lambda row: (row.get("storms", 1), row["lead"]))
        if best["lead"] > firsts[0]["lead"] and best["baseline"]:
            who = f"At {lead_of(best)}, the lowest CRPS is that of {best['fit']}, which"
            said[-1] += f" {against_baselines(best, who)}"
    return (
        "\n".join(said) or "No held-out readings could be scored, so there is no reliable ranking."
    )
