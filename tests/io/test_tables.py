import csv

import numpy as np
import pandas as pd
import pytest

from rainfield.io.writing.tables import write_csv


def written(frame, path, **dialect):
    write_csv(frame, path)
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file, **dialect))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\tx", " =1", "＝1"])
def test_formulas_are_text_in_cells_headers_and_index(text, tmp_path):
    frame = pd.DataFrame({text: pd.Categorical([text])}, pd.Index([text], name=text))
    assert written(frame, tmp_path / "t.csv") == [["'" + text] * 2] * 2


def test_every_level_of_an_index_is_covered(tmp_path):
    index = pd.MultiIndex.from_tuples([("=a", "@b")], names=["fit", "=n"])
    rows = written(pd.DataFrame({"v": [1]}, index), tmp_path / "t.csv")
    assert rows == [["fit", "'=n", "v"], ["'=a", "'@b", "1"]]


def test_a_semicolon_does_not_start_a_formula(tmp_path):
    rows = written(pd.DataFrame({"name": ["a;=1+1"]}), tmp_path / "t.csv", delimiter=";")
    assert rows[1] == ["a", "'=1+1"]


def test_numbers_and_plain_text_are_unchanged(tmp_path):
    frame = pd.DataFrame({"bias": [-1.5, np.nan], "set": ["-2e-3", None], "id": ["007", "Å, b"]})
    rows = written(frame, tmp_path / "t.csv")
    assert rows == [["bias", "set", "id"], ["-1.5", "-2e-3", "007"], ["", "", "Å, b"]]
