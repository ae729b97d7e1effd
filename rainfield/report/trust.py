"""Whether to trust a fit's figures: a few checks, and one sentence that sums them up."""

from typing import Any, NamedTuple

from rainfield.errors import some
from rainfield.evaluation.verdicts import against_baselines, duration
from rainfield.inference.convergence import (
    APPROXIMATE,
    CONVERGED,
    NOT_ASSESSED,
    NOT_CONVERGED,
    Diagnosis,
)
from rainfield.inference.pieces.fits import PiecedFit
from rainfield.inference.pieces.plan import GAUGES
from rainfield.inference.pieces.verdict import APPROXIMATION, cautions_of
from rainfield.prediction.volume import volume_sentence
from rainfield.report import findings
from rainfield.report.answer import Answer
from rainfield.report.diagnostics import Examined
from rainfield.report.skill import Skill

PASSED = "passed"
NOTED = "note"
DOUBTFUL = "caution"
FAILED = "failed"
_LEAST_COVERAGE = 0.8
_HEADLINES = {
    PASSED: "The checks found no reason to doubt these figures.",
    DOUBTFUL: "Use these figures with caution.",
    FAILED: "Do not rely on these figures.",
}


class Check(NamedTuple):
    """One question about a fit, and what was found."""

    topic: str
    state: str
    finding: str


def checks_of(fit: Examined | PiecedFit, answer: Answer | None, skill: Skill) -> list[Check]:
    """All checks, the worst first."""
    if isinstance(fit, Examined):
        convergence = _convergence(fit.diagnosis)
        cautions = findings.cautions(fit.fit, fit.diagnosis)
    else:
        states = {CONVERGED: PASSED, NOT_ASSESSED: DOUBTFUL, NOT_CONVERGED: FAILED}
        convergence = Check("Convergence", states[fit.attrs["convergence"]], fit.attrs["verdict"])
        cautions = [f"{APPROXIMATE} {APPROXIMATION}", *cautions_of(fit.known[GAUGES])]
        cautions += findings.about_data(fit.storm)
    found = [convergence, *_volume(answer), *_held_out(skill), *_forecasts(skill)]
    doubts = answer.doubts if answer else []
    found += [
        Check("Approximation", NOTED, text)
        if text.startswith(APPROXIMATE)
        else Check("Warning", DOUBTFUL, text)
        for text in cautions
        if text not in doubts
    ]
    return sorted(found, key=lambda check: (FAILED, DOUBTFUL, PASSED, NOTED).index(check.state))


def summed_up(checks: list[Check]) -> Check:
    """The worst state, and its headline."""
    state = next((check.state for check in checks if check.state in (FAILED, DOUBTFUL)), PASSED)
    topics = dict.fromkeys(check.topic.lower() for check in checks if check.state == state)
    return Check("" if state == PASSED else ", ".join(topics), state, _HEADLINES[state])


def _convergence(diagnosis: Diagnosis) -> Check:
    if diagnosis.filtered:
        more = "It took the scans one at a time, so no estimate uses later readings."
        return Check("Convergence", DOUBTFUL, f"{diagnosis.verdict} {more}")
    if diagnosis.approximated:
        return Check("Convergence", DOUBTFUL, diagnosis.verdict)
    if not diagnosis.converged:
        text = (
            "The chains have NOT converged. The sampler's runs are too short, too few or do not "
            f"agree, so the figures may change in a longer run. {diagnosis.stopped}"
        )
        return Check("Convergence", FAILED, text)
    text = "The chains have converged. Independent runs of the sampler agree"
    if diagnosis.lagging:
        slow = " and ".join(diagnosis.lagging)
        text += f" on most things, but some values of {slow} may still change in a longer run."
    else:
        text += ", and ran long enough."
    if diagnosis.scope:
        text += " That covers only the parameters drawn by MCMC; the diagnostics list the others."
    return Check("Convergence", PASSED, text)


def _volume(answer: Answer | None) -> list[Check]:
    if answer is None:
        return [Check("Merged field", FAILED, "This fit gives no merged field.")]
    if answer.doubts:
        return [Check("Volume", FAILED, doubt) for doubt in answer.doubts]
    sentence = volume_sentence(answer.merged.attrs)
    return [Check("Volume", PASSED, sentence)] if sentence else []


def _held_out(skill: Skill) -> list[Check]:
    if not skill.gauges:
        return [Check("Held-out skill", DOUBTFUL, "The estimate was not tested against gauges.")]
    ours = skill.gauges["model"]
    row = skill.standing
    text = f"At gauges left out, the root mean square error is {ours['rmse']:.2f} mm/h. "
    if row["baseline"]:
        text += against_baselines(row, "The model")
    else:
        text += "There is no baseline to set it against."
    if skill.flattered:
        text += f" It may be optimistic for {some(skill.flattered)}."
    covered = f"The 90 % intervals hold {100 * ours['coverage']:.0f} % of the readings left out."
    return [
        Check("Held-out skill", _state(row), text),
        *_held_out_volume(skill),
        Check("Intervals", PASSED if ours["coverage"] >= _LEAST_COVERAGE else DOUBTFUL, covered),
    ]


def _forecasts(skill: Skill) -> list[Check]:
    """By the lead at which the model does worst."""
    rows = [row for row in skill.leads if row["baseline"]]
    if not rows:
        return []
    row = max(rows, key=lambda row: (not row["beats_baselines"], row["rmse_ratio"]))
    who = f"At its worst lead, {duration(row['minutes'])}, the forecast of the radar"
    text = against_baselines(row, who)
    if row["warning"]:
        text += f" That may be unreliable: {row['warning']}."
    # The totals do not rest on the forecasts, so those cannot fail a report.
    return [Check("Forecast skill", PASSED if _state(row) == PASSED else DOUBTFUL, text)]


def _state(row: dict[str, Any]) -> str:
    """Of a row of a ranking. It has failed if a baseline is significantly better."""
    if row["rmse_ratio_low"] > 1:
        return FAILED
    return PASSED if row["beats_baselines"] and row["reliable"] else DOUBTFUL


def _held_out_volume(skill: Skill) -> list[Check]:
    if skill.volume is None:
        return []
    predicted, caught = skill.volume
    text = f"Gauges left out were predicted to catch {predicted:.1f} mm in all"
    text += f", and caught {caught:.1f} mm."
    if skill.volume_is_off:
        way = "high" if predicted > caught else "low"
        text += f" Totals away from the gauges may be too {way}."
    return [Check("Held-out volume", DOUBTFUL if skill.volume_is_off else PASSED, text)]
