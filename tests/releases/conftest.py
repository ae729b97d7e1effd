import pytest

from tests.releases.inventory import RELEASES


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Stored fits are unpacked, and commands write, in the current folder."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=RELEASES, ids=str)
def release(request):
    return request.param
