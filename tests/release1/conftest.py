import pytest


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Stored fits are unpacked, and commands write, in the current folder."""
    monkeypatch.chdir(tmp_path)
