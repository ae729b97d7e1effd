import contextlib

import pytest

import rainfield as rf
from tests.releases.inventory import FIRST


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """Opens a stored fit by its name, which is quicker than any fitting."""
    folder = tmp_path_factory.mktemp("stored")

    def opened(name):
        with contextlib.chdir(folder):
            return rf.open_fit(FIRST.unpack(name))

    return opened
