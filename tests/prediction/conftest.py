import contextlib

import pytest

import rainfield as rf
from tests.release1.inventory import unpack


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """Opens a stored fit by its name, which is quicker than any fitting."""
    folder = tmp_path_factory.mktemp("stored")

    def opened(name):
        with contextlib.chdir(folder):
            return rf.open_fit(unpack(name))

    return opened
