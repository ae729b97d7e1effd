import numpy as np
import pytest

import rainfield as rf
from rainfield.report import plot_overview


@pytest.mark.parametrize("gauges", [True, False])
def test_the_event_total_is_the_sum_of_the_means_and_white_where_dry(
    merged, forecast, storm, gauges
):
    storm = storm if gauges else rf.Storm(storm.dataset.drop_dims("station"))
    rain = merged.assign(rain_rate_mean=storm.radar)
    panels = plot_overview(rain, forecast, storm).axes
    (image,) = next(axes for axes in panels if axes.get_title() == "Event total").images
    total = storm.radar.values.sum(0)[::-1] / 6
    np.testing.assert_allclose(image.get_array().filled(np.nan), total)
    white = (image.to_rgba(image.get_array()) == 1).all(-1)
    assert white.any() and (white == (total < 0.1)).all()
