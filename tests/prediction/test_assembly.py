"""The assembler, against plain NumPy, on a source whose draws are known."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from rainfield.data.boxes import blocks
from rainfield.modelling.draws import Fields
from rainfield.prediction.assembly import assembled
from rainfield.prediction.request import requested
from rainfield.prediction.source import Draws, Source
from tests.storms import make_storm

RNG = np.random.default_rng(0)
RAIN = RNG.normal(0, 3, (9, 7, 4, 5)).clip(0).astype(np.float32)
SHARES = RNG.random((2, 4, 5))
STORM = make_storm(RAIN[0], RAIN.mean(0)[:, [1, 3], [4, 0]], [(1, 4), (3, 0)])


class Known(Source):
    count = len(RAIN)

    def __init__(self, request, shape, batches, is_large):
        super().__init__(STORM, request)
        self.blocks = blocks(self.box, shape)
        self.batches = batches
        self.is_large = is_large

    def drawing(self, block):
        parts = np.array_split(RAIN[:, *block.slices], self.batches)
        return lambda: Draws(self.count, [Fields(part, None) for part in parts])

    def provenance(self):
        return {}


@pytest.mark.parametrize(
    ("shape", "batches", "is_large", "name"),
    [((7, 4, 5), 9, False, None), ((2, 4, 3), 1, True, "rain.nc"), ((5, 3, 5), 2, False, None)],
)
def test_any_blocks_and_batches_give_the_totals_of_the_draws(
    shape, batches, is_large, name, tmp_path
):
    request = requested(STORM, members=4, accumulate="30min", catchment=SHARES)
    source = Known(request, shape, batches, is_large)
    result = assembled(source, name and tmp_path / name)
    if name:
        assert "rain_depth" not in result
        result = xr.load_dataset(tmp_path / name)

    depths = np.add.reduceat(RAIN, [0, 1, 4], axis=1) / 6
    averages = np.einsum("dtyx,cyx->dtc", depths, SHARES) / SHARES.sum((1, 2))
    for prefix, draws in (("", depths), ("catchment_", averages)):
        assert_allclose(result[f"{prefix}rain_depth"], draws[:4], 1e-5)
        assert_allclose(result[f"{prefix}rain_depth_mean"], draws.mean(0), 1e-5)
        assert_allclose(result[f"{prefix}rain_depth_sd"], draws.std(0, ddof=1), 1e-5)
        above = result[f"{prefix}exceedance_probability"].sel(threshold=1)
        assert_allclose(above, (draws > 1).mean(0), 1e-5)
    assert result.attrs["merged_total_mm"] == pytest.approx(result.attrs["gauge_total_mm"], 1e-5)
