"""The separable process as one dense matrix, written from its definition."""

import numpy as np
from scipy.spatial.distance import cdist


def covariance(scans, places, variance, spatial_decay, temporal_decay):
    """Of (time, place), flattened, for places in km and scans ten minutes apart."""
    hours = np.arange(scans)[:, None] / 6
    in_time = np.exp(-temporal_decay * cdist(hours, hours))
    return variance * np.kron(in_time, np.exp(-spatial_decay * cdist(places, places)))
