import pytest

import rainfield as rf


@pytest.fixture(scope="package")
def small():
    """A storm small enough to fit many times."""
    return rf.simulate(scans=6, rows=6, columns=5, gauges=3, mean=1.0, random_seed=3)


@pytest.fixture(scope="package")
def quick():
    """The cheapest fit, for tests of what is done with a fit."""
    model = {"model": "rounded-gauge", "settings": {"random_effect": False, "censored": False}}
    return model | {"draws": 14, "tune": 2, "random_seed": 1, "progressbar": False}
