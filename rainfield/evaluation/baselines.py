"""The simple methods that a user could apply without a model, and that a model has to beat."""

import numpy as np
from scipy.ndimage import convolve1d

from rainfield.data.storm import Storm, has_radar
from rainfield.numerics.gaps import filled
from rainfield.numerics.interpolation import kriged
from rainfield.numerics.spectral.flow import FlowBasis, optical_flow
from rainfield.numerics.spectral.warp import linear

RADAR = "radar"
GAUGES_ALONE = "gauges alone"
MEAN_FIELD_BIAS = "mean-field bias"
KED = "KED"
PERSISTENCE = "persistence"
EXTRAPOLATION = "extrapolation"
NOTE = (
    "The baselines for gauges are the raw radar, ordinary kriging of the gauges alone, mean-field "
    "bias correction, and kriging with the radar as external drift (KED). Those for forecasts "
    "hold the last scan still (persistence) or move it by optical flow (extrapolation). Each "
    "gives one value, whose CRPS is its absolute error. So the RMSE is the harder test."
)

_NEIGHBOURS = 30
"""Kriging takes so many of the nearest gauges."""
_BIAS_REACH = np.timedelta64(30, "m")
"""The mean-field bias of a scan is taken from the readings this long before and after it."""
_MOST_FACTOR = 10.0
"""The correction is kept between this and its inverse, since a few light echoes can give any."""
_FLOW_SCANS = 3
_FLOW_LENGTH = 20.0
"""The cells over which the motion is smooth."""
_FLOW_SD = 0.35
"""Of its departures from the mean motion, relative to the speed."""


def title(name: str) -> str:
    """A baseline's name, for a reader."""
    return "raw radar" if name == RADAR else name


def at_gauges(storm: Storm, known: np.ndarray, stations: np.ndarray) -> dict[str, np.ndarray]:
    """Each method's rain (time, len(stations)), from the `known` readings of the other gauges.

    Where a merging method lacks the radar, it falls back on the gauges alone. A method that
    predicts nothing is left out.
    """
    radar = storm.radar.values[:, *storm.gauge_cells].astype(float)
    places = np.column_stack([storm.gauge["station_x"], storm.gauge["station_y"]]).astype(float)
    known = known.astype(float)
    reporting = np.flatnonzero(np.isfinite(known).any(0))
    alone = np.full((len(known), len(stations)), np.nan)
    corrected = alone.copy()
    with_drift = alone.copy()
    for column, station in enumerate(stations):
        others = reporting[reporting != station]
        if not others.size:
            continue
        distance = np.hypot(*(places[others] - places[station]).T)
        near = others[np.argsort(distance, kind="stable")[:_NEIGHBOURS]]
        given = (places[near], places[station], known[:, near])
        alone[:, column] = kriged(*given)
        with_drift[:, column] = kriged(*given, radar[:, near] - radar[:, [station]])
        factor = _bias_factor(storm, known[:, others], radar[:, others])
        corrected[:, column] = factor * radar[:, station]

    found = {RADAR: radar[:, stations], GAUGES_ALONE: alone.clip(0)}
    if has_radar(storm):
        for name, merged in ((MEAN_FIELD_BIAS, corrected), (KED, with_drift)):
            found[name] = np.maximum(np.where(np.isnan(merged), alone, merged), 0)
    return {name: rain for name, rain in found.items() if np.isfinite(rain).any()}


def _bias_factor(storm: Storm, gauge: np.ndarray, radar: np.ndarray) -> np.ndarray:
    """For each scan, the gauges' rain over the radar's above them; one where the radar is dry."""
    both = np.isfinite(gauge + radar)
    window = np.ones(1 + 2 * int((storm.time[1:] - storm.time[0] <= _BIAS_REACH).sum()))
    caught = convolve1d(gauge.sum(1, where=both), window, mode="constant")
    seen = convolve1d(radar.sum(1, where=both), window, mode="constant")
    factor = np.divide(caught, seen, out=np.ones(len(seen)), where=seen > 0)
    return factor.clip(1 / _MOST_FACTOR, _MOST_FACTOR)


def ahead(storm: Storm, origin: int, steps: int) -> dict[str, np.ndarray]:
    """Each method's forecast (lead, y, x) of the radar, from the scans up to `origin`."""
    recent = storm.radar[max(0, origin + 1 - _FLOW_SCANS) : origin + 1].values.astype(float)
    still = np.broadcast_to(recent[-1], (steps, *recent.shape[1:]))
    if np.isnan(recent[-1]).all():
        return {PERSISTENCE: still, EXTRAPOLATION: still}
    return {PERSISTENCE: still, EXTRAPOLATION: extrapolated(recent, steps)}


def extrapolated(recent: np.ndarray, steps: int) -> np.ndarray:
    """The last of some scans, carried on by their steady motion without growth or decay.

    What blows in over an edge is the rain at that edge.
    """
    shape = recent.shape[1:]
    flow = optical_flow(np.log1p(recent), FlowBasis(shape, _FLOW_LENGTH), _FLOW_SD)
    motion = flow.velocity[:, None, None] + flow.departure
    last = filled(recent[-1])[None]
    source = np.indices(shape, float)
    scans = []
    for _ in range(steps):
        source = source - linear(motion, *source)
        scans.append(linear(last, *source)[0])
    return np.array(scans)
