"""Models from outside the package: the manual's own, and ways to install and register them."""

import re
from pathlib import Path

import pytest

from rainfield.modelling import registry

MANUAL = (Path(__file__).parents[1] / "docs" / "your-own-model.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"^```python\n(.*?)^```", MANUAL, re.M | re.S)
SOURCE = next(block for block in BLOCKS if "@declares" in block)
NAME = "mean-field-bias"


@pytest.fixture
def clean_registry(monkeypatch):
    """What a test registers is forgotten after it."""
    monkeypatch.setattr(registry, "_REGISTERED", {})
    monkeypatch.setattr(registry, "_RECEIVED", {})


def install(folder, module, source=SOURCE, name=NAME, target="MeanFieldBias"):
    """What pip leaves of a package of one module with one entry point."""
    (folder / f"{module}.py").write_text(source)
    info = folder / f"{module}-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[rainfield.models]\n{name} = {module}:{target}\n")


def defined(source=SOURCE):
    """The names that the source defines when it is run as a script."""
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return namespace
