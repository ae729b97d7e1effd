from functools import partial

import pymc as pm
import pytensor
import pytest

from tests.own_models import small_storm


@pytest.fixture(autouse=True, scope="module")
def uncompiled():
    """These graphs are tiny, so numba would take longer to compile them than they run."""
    # Nor is there the time to tune NUTS, which would then take its longest trajectories.
    shallow = partial(pm.NUTS, max_treedepth=3, early_max_treedepth=3)
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(pm, "NUTS", shallow)
        yield


@pytest.fixture(scope="session")
def gauged():
    return small_storm()


@pytest.fixture
def another_process(monkeypatch):
    """Call it to forget the models that were fitted."""
    return lambda: monkeypatch.setattr("rainfield.modelling.storm_model.stored._KNOWN", {})
