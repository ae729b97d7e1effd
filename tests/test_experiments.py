import importlib
import sys

import pytest

EXPECTED = {
    "johnson": "-1.09",
    "sahu": "Kriged-Kalman, p = 15",
    "fuentes": "published 94%",
    "cornford": "the advection is learnt",
    "botnen": "0.388",
}


@pytest.mark.parametrize(
    "name", [n if n == "cornford" else pytest.param(n, marks=pytest.mark.slow) for n in EXPECTED]
)
def test_an_experiment_says_that_it_simulates_and_quotes_its_paper(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--draws", "10"])
    importlib.import_module(f"experiments.{name}").main()
    printed = capsys.readouterr().out
    assert "SIMULATED" in printed and EXPECTED[name] in printed and "nan" not in printed.split()
