import pytest

from tests.releases.inventory import RELEASES


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Stored fits are unpacked, and commands write, in the current folder."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(
    params=[*(pytest.param(old, marks=pytest.mark.long) for old in RELEASES[:-1]), RELEASES[-1]],
    ids=str,
)
def release(request):
    """Each release in turn, the earlier ones among the long tests."""
    return request.param
