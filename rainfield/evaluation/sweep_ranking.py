"""The result of a sweep: its combinations of settings, ranked on one storm or on several."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError
from rainfield.evaluation.criteria.conditional import CRITERIA, TITLES
from rainfield.evaluation.json_types import as_json_types
from rainfield.evaluation.printing import briefly, sentences, tabulated, wrapped
from rainfield.evaluation.ranking import behind, clustered_error
from rainfield.inference.convergence import CONVERGED, worst
from rainfield.io.remarks import count

_MOST_ROWS = 12
"""Of a brief text."""
_ALARMS = ("FAILED", "NOT", "Do not trust", "unfair", "earlier release")
"""A brief text has the notes with any of these words."""

type Grid = dict[str, dict[str, Any]]
"""Each combination's settings, by its name."""


class Swept(NamedTuple):
    """One model's fits of one storm."""

    grid: Grid
    rows: Grid
    """The scores of each combination that has no error."""
    errors: dict[str, str]
    seed: int
    notes: list[str]


@dataclass(frozen=True, repr=False)
class Sweep:
    """A grid of settings, best first."""

    table: pd.DataFrame
    """A row for each combination: its `rank`, settings, criteria or scores, and any `error`."""
    ranked_by: str
    seed: int
    notes: list[str]
    best: dict[str, Any]
    """All the settings of the first row, with the `model` if there are several."""
    verdict: str = ""
    """Which combination is best."""
    by_storm: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Given a list or a dict of storms or models, the rows of each `storm`."""

    def to_dict(self) -> dict[str, Any]:
        """Convert the sweep to plain values, for JSON.

        Returns
        -------
        dict
            All attributes, with each table as a list of rows.
        """
        return as_json_types(vars(self))

    def to_text(self, verbose: bool = False) -> str:
        """Lay the sweep out for a terminal.

        Parameters
        ----------
        verbose : bool
            Whether to give every row, score and note.

        Returns
        -------
        str
            The best combination and the first rows, which `print` shows too.
        """
        table = self.table[self.table["error"] == ""]
        lines = [wrapped(self.verdict), "", f"Lowest first; seed {self.seed}."]
        if verbose:
            each = [self._shown(self.by_storm), ""] if len(self.by_storm) else []
            return "\n".join(
                [*lines, self._shown(table), "", *each, *sentences("Note", self.notes)]
            )
        others = {*CRITERIA, "readings", "mae", "bias", "d2", "behind"} - {self.ranked_by}
        unwanted = [name for name in others if name in table and table[name].dtype != object]
        lines.append(self._shown(table.drop(columns=unwanted).head(_MOST_ROWS)))
        lines += [f"... and {len(table) - _MOST_ROWS} more."] * (len(table) > _MOST_ROWS)
        alarms = [note for note in self.notes if any(word in note for word in _ALARMS)]
        return "\n".join([*lines, "", *briefly(sentences("Note", alarms))])

    def _shown(self, table: pd.DataFrame) -> str:
        shown = table[table["error"] == ""].drop(
            columns=["error", "warning", "file", "converged"], errors="ignore"
        )
        settings = shown.select_dtypes(object, exclude=str).columns
        shown[settings] = shown[settings].map(lambda value: "-" if value is None else str(value))
        whole = {name: "Int64" for name in ("rank", "storms", "readings") if name in shown}
        return tabulated(shown.astype(whole), 1 if self.ranked_by in CRITERIA else 3)

    def __repr__(self) -> str:
        return self.to_text()


def ranked(swept: Swept, rank_by: str, varied: list[str]) -> Sweep:
    """Best first, and the failures last."""
    grid, rows, errors, seed, notes = swept
    if not rows:
        raise RainfieldError(f"Every fit of the sweep failed. {next(iter(errors.values()))}")
    names = list(grid)
    table = pd.DataFrame([rows.get(name, {}) for name in names], index=names)
    table = table.rename(columns={key: f"{key}_score" for key in varied})  # such as `bias`
    for place, key in enumerate(varied):
        table.insert(place, key, pd.Series([grid[n].get(key) for n in names], names, dtype=object))
    table["error"] = [errors.get(name, "") for name in names]
    table = table.sort_values(rank_by, kind="stable")
    table.insert(0, "rank", np.where(table[rank_by].notna(), np.arange(len(table)) + 1, np.nan))
    notes = [f"{name} FAILED: {reason}" for name, reason in errors.items()] + notes
    best = table.index[0]
    verdict = _verdict(table, rank_by)
    return Sweep(table.reset_index(drop=True), rank_by, seed, notes, grid[best], verdict)


def ranked_over_storms(
    parts: dict[str, dict[str, Swept]], rank_by: str, varied: list[str]
) -> Sweep:
    """From each storm's sweep of each model. A combination needs a result on every storm."""
    storms = {storm: _of_all_models(models) for storm, models in parts.items()}
    first = next(iter(storms.values()))
    varied = ["model"] * (len(next(iter(parts.values()))) > 1) + varied
    errors = {
        name: f"on {storm}, {reason}"
        for storm, swept in storms.items()
        for name, reason in swept.errors.items()
    }
    each = {
        name: pd.DataFrame([swept.rows[name] for swept in storms.values()])
        for name in first.grid
        if name not in errors
    }
    scores = {name: own[rank_by].to_numpy() for name, own in each.items()}
    least = min(scores.values(), key=lambda one: np.nan_to_num(one.mean(), nan=np.inf), default=0)

    rows: Grid = {}
    for name, own in each.items():
        numbers = own.select_dtypes("number").drop(columns="difference_se", errors="ignore")
        gaps = scores[name] - least
        error = clustered_error(gaps, np.ones(gaps.size))
        status = worst(own["convergence"])
        rows[name] = {str(key): mean for key, mean in numbers.mean(skipna=False).items()}
        rows[name] |= {"readings": int(own["readings"].sum())} if "readings" in own else {}
        rows[name] |= {"difference": gaps.mean(), "difference_se": error, "storms": gaps.size}
        rows[name] |= {"behind": behind(gaps.mean(), error, gaps.size)}
        rows[name] |= {"converged": status == CONVERGED, "convergence": status}
    notes = list(dict.fromkeys(note for swept in storms.values() for note in swept.notes))
    notes.append(
        "Scores are means over the storms, and standard errors treat a storm as one point."
    )
    found = ranked(Swept(first.grid, rows, errors, first.seed, notes), rank_by, varied)
    tables = {k: ranked(swept, rank_by, varied).table for k, swept in storms.items() if swept.rows}
    by_storm = pd.concat(tables, names=["storm"]).reset_index("storm").reset_index(drop=True)
    return replace(found, by_storm=by_storm)


def _of_all_models(models: dict[str, Swept]) -> Swept:
    """One storm's sweeps as one, in which the model is a setting if there are several."""
    first = next(iter(models.values()))
    if len(models) == 1:
        return first
    whole = Swept({}, {}, {}, first.seed, [])
    for model, swept in models.items():
        names = {own: f"{model} {own}".strip() for own in swept.grid}
        whole.grid.update({names[k]: {"model": model} | v for k, v in swept.grid.items()})
        whole.rows.update({names[k]: row for k, row in swept.rows.items()})
        whole.errors.update({names[k]: reason for k, reason in swept.errors.items()})
        whole.notes.extend(swept.notes)
    return whole


def _verdict(table: pd.DataFrame, rank_by: str) -> str:
    """`table` is by the combinations' names."""
    score = TITLES.get(rank_by, rank_by.upper())
    value = (
        f"{table[rank_by].iloc[0]:.1f}"
        if rank_by in CRITERIA
        else f"{table[rank_by].iloc[0]:#.3g} mm/h"
    )
    text = f"The lowest {score}, {value}, is that of {table.index[0]}."
    if "storms" in table and (storms := int(table["storms"].iloc[0])) > 1:
        rest = table[table["error"] == ""].iloc[1:]
        level = int((~rest["behind"].astype(bool)).sum())
        text += f" Over {count(storms, 'storm')}, the data cannot distinguish it from {level} of "
        text += f"the {count(len(rest), 'other')}."
    return text
