"""Small storms of known rain cells, made without the model's own code."""

import numpy as np
import pandas as pd

import rainfield as rf
from rainfield.modelling.declaration import constants
from rainfield.models.rain_cells.inputs import geometry_in
from rainfield.models.rain_cells.model import rain_cells

NOISE = {"radar_sd": 0.1, "radar_relative_sd": 0.0, "critical_rate": 0.4}


def bells(cells, size):
    """The sum of round cells (x, y, height, width) on pixels of 1 km, both axes from zero."""
    y, x = np.indices((size, size))
    return sum(
        (h * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * w**2)) for a, b, h, w in cells),
        np.zeros((size, size)),
    )


def storm_of(radar, minutes=10):
    scans, rows, columns = np.shape(radar)
    time = pd.date_range("2020-06-01", periods=scans, freq=f"{minutes}min")
    y, x = 1000.0 * np.arange(rows), 1000.0 * np.arange(columns)
    return rf.Storm.from_arrays(radar, time=time, y=y, x=x)


def seen(scans, size=20, sd=0.1, seed=0, minutes=10):
    """The storm that a radar with normal errors sees of a list of cells for each scan."""
    rain = np.stack([bells(cells, size) for cells in scans])
    noisy = np.random.default_rng(seed).normal(rain, sd)
    return storm_of(np.maximum(noisy, 0), minutes)


def drifting(scans=4):
    """Two cells that move 12 km/h east and 6 km/h north."""
    return [[(4 + 2 * t, 5 + t, 5, 1.5), (6 + 2 * t, 12 + t, 3, 2)] for t in range(scans)]


def filtered(storm, sampler="laplace", draws=20, tune=20, chains=1, single_draw=None, **settings):
    model = rain_cells(storm, **(NOISE | {"cells": 4} | settings))
    options = {} if single_draw is None else {"single_draw": single_draw}
    sizes = {"draws": draws, "tune": tune, "chains": chains}
    return rf.fit(model, sampler=sampler, random_seed=1, progressbar=False, **sizes, **options)


def process_of(model):
    return geometry_in(model).process(constants(model))


def botnen(seed=0, scans=8):
    """Table 1 of Botnen (2009), by the thesis's equations, with a step of one hour.

    Returns the storm, the settings that match, the rain, and the cells' centres and velocities.
    The thesis does not give the first cells; these are of the sizes in its figures.
    """
    rng, count = np.random.default_rng(seed), 16
    centre, velocity = rng.uniform(10, 40, (count, 2)), np.zeros((count, 2))
    height, width = rng.uniform(1, 3, count), rng.uniform(1.5, 3, count)
    cells, velocities = [], []
    for scan in range(scans):
        if scan:
            distance = np.linalg.norm(centre[:, None] - centre, axis=-1)
            gust = np.linalg.cholesky(np.exp(-0.005 * distance)) @ rng.normal(size=(count, 2))
            velocity = velocity + gust
            centre = rng.normal(centre + velocity, 0.2)
            height, width = np.abs(rng.normal(height, 0.1)), np.maximum(rng.normal(width, 0.1), 0.4)
        cells.append(np.column_stack([centre, height, width]))
        velocities.append(velocity)
    settings = {
        **NOISE,
        **{"cells": 24, "elliptical": False, "critical_rate": 0.5, "critical_width": 0.4},
        **{"width": 2.5, "centre_change": 0.2, "height_change": 0.07, "width_change": 0.05},
        **{"wind_sd": 1.0, "wind_change": 1.0, "eddy_sd": 0.1, "eddy_change": 0.35},
        **{"eddy_length": 15.0, "divergent_share": 0.5, "lifetime": 50.0, "birth_rate": 0.5},
    }
    rain = np.stack([bells(scan, 50) for scan in cells])
    storm = seen(cells, 50, seed=seed, minutes=60)
    return storm, settings, rain, np.array(cells)[..., :2], np.array(velocities)
