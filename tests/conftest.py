import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "rainfield",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("rainfield")


@pytest.fixture(scope="session")
def data():
    """The folder of real storms and raw files, which are not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("RAINFIELD_DATA", default))
    if not (folder / "events").is_dir():
        pytest.skip("set RAINFIELD_DATA to the folder of real files")
    return folder
