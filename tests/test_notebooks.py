import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@each
def test_a_notebook_is_stored_with_the_outputs_of_one_whole_run(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert all(output["output_type"] != "error" for output in outputs)
    assert path.stat().st_size < 500e3


@each
@pytest.mark.examples
@pytest.mark.filterwarnings("ignore")
def test_a_notebook_runs_on_the_public_interface(path, monkeypatch, tmp_path):
    monkeypatch.setenv("RAINFIELD_DRAWS", "8")
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for cell in code_cells(path):
        source = "".join(cell["source"])
        assert not re.search(r"(from|import) rainfield\.(?!distributions import)", source)
        exec(compile(source, f"{path.name}, {cell['id']}", "exec"), namespace)
