import numpy as np
import pytest
from matplotlib.quiver import Quiver

import rainfield as rf
from rainfield.report.cells import plot_cells
from tests.showers import drifting, filtered, seen


def test_the_picture_shows_the_cells_and_where_they_go():
    storm = rf.Storm(seen(drifting()).dataset.sortby("y", ascending=False))
    fit = filtered(storm, centre_change=1.0, eddy_sd=1.0)
    axes = next(a for a in plot_cells(fit, "2020-06-01T00:20").axes if a.patches)
    outlines = sorted((*p.center, p.width / 2, p.height / 2) for p in axes.patches)
    np.testing.assert_allclose(outlines, [(8, 7, 1.5, 1.5), (10, 14, 2, 2)], atol=0.15)
    arrows = next(c for c in axes.collections if isinstance(c, Quiver))
    assert [arrows.U.mean(), arrows.V.mean()] == pytest.approx([12, 6], abs=2)
    with pytest.raises(rf.RainfieldError, match="no scan at"):
        plot_cells(fit, "2020-06-01T00:25")
