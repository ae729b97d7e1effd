"""Any field goes with any likelihood, and the manual says which sampler each pair gets."""

from pathlib import Path

import numpy as np
import pytest

import rainfield as rf
from rainfield.modelling.steps import choose_sampler
from tests.combinations import FIELDS, LIKELIHOODS, RAIN, combined

PAGE = Path(__file__).parents[2] / "docs" / "fields.md"


def row(*cells):
    return f"| {' | '.join(cells)} |"


def sampler_of(field, likelihood):
    return f"`{choose_sampler(combined(field, likelihood))[0]}`"


@pytest.mark.long
def test_the_manual_has_the_table_of_samplers():
    lines = [row("Likelihood", *FIELDS), "|---" * (1 + len(FIELDS)) + "|"]
    for likelihood in LIKELIHOODS:
        lines.append(row(likelihood, *(sampler_of(field, likelihood) for field in FIELDS)))
    table = "\n".join(lines)
    assert f"\n\n{table}\n\n" in PAGE.read_text(encoding="utf-8"), table


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("field", FIELDS)
def test_each_pair_moves_recovers_the_field_and_forecasts(field, likelihood):
    run = {"draws": 40, "tune": 60, "chains": 1, "cores": 1, "progressbar": False}
    fit = rf.fit(combined(field, likelihood), random_seed=1, **run)
    for name, draws in fit.posterior.data_vars.items():
        assert np.isfinite(draws).all(), name
        assert np.unique(draws.values.reshape(40, -1)[:, 0]).size > 10, name

    # The radar reads the field with an sd of 0.1, and the field's prior sd is several times that.
    wet = (RAIN > 0.5) & (RAIN < 10)
    read = np.log(RAIN[wet]) if "Zero" in likelihood else np.log1p(RAIN[wet])
    error = fit["kept"]["field"].mean("sample").values[wet] - read
    assert np.sqrt(np.mean(error**2)) < 0.1

    ahead = rf.nowcast(fit, steps=2, members=4, random_seed=1)
    assert np.isfinite(ahead["rain_rate"]).all()
