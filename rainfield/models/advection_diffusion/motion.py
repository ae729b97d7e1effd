"""A fit's wind in km/h, and whether it is too fast for the stencil."""

import numpy as np
import xarray as xr

from rainfield.modelling.fitted import Fitted
from rainfield.modelling.protocols.describing import motion_dataset
from rainfield.modelling.storm_model.motion import mean_by_scan, stencil_speeds
from rainfield.models.advection_diffusion.arguments import as_declared
from rainfield.models.advection_diffusion.model import LOCAL_DIMS, VELOCITY_DIMS
from rainfield.models.advection_diffusion.predictor import Predictor
from rainfield.numerics.advection_diffusion.wind import wind_basis


def in_km_per_hour(fit: Fitted) -> xr.Dataset:
    """The mean velocity over the steps that lead to each scan; in each cell, if it varies."""
    storm = fit.storm
    scans, rows, columns = storm.shape
    predictor = Predictor(storm, fit.settings)
    mean = mean_by_scan(_velocity(fit), predictor.stencil, scans)
    dx, dy = speed_units(fit)
    if not predictor.modes:
        return motion_dataset(dx * mean[:, 0], dy * mean[:, 1], time=storm.time)
    local = _local_wind(fit)[..., :rows, :columns]
    east, north = (
        (unit * mean[:, i, :, None, None]).astype("f4") + (unit * local[:, i, None]).astype("f4")
        for i, unit in enumerate((dx, dy))
    )
    return motion_dataset(east, north, time=storm.time, y=storm.y, x=storm.x)


def speed_units(fit: Fitted) -> np.ndarray:
    """The km/h, eastward and northward, of a velocity ν of one."""
    return stencil_speeds(fit.storm, Predictor(fit.storm, fit.settings).stencil)


def amplifying_share(fit: Fitted) -> float:
    """Of the draws, steps and cells, the share in which 2|wind|² exceeds the diffusion."""
    diffusions = as_declared(fit.kept)["diffusion"].values
    shares = []
    for velocity, local, diffusion in zip(
        _velocity(fit), _local_wind(fit), diffusions, strict=True
    ):
        cells = local.reshape(2, -1)
        squared = (velocity**2).sum(0)[:, None] + 2 * velocity.T @ cells + (cells**2).sum(0)
        shares.append(np.mean(2 * squared > diffusion))
    return float(np.mean(shares))


def _velocity(fit: Fitted) -> np.ndarray:
    """(sample, east or north, step)."""
    return fit.kept["velocity"].transpose("sample", *VELOCITY_DIMS).values


def _local_wind(fit: Fitted) -> np.ndarray:
    """(sample, east or north, row, column); one cell of zeros if the wind is uniform."""
    predictor = Predictor(fit.storm, fit.settings)
    if not predictor.modes:
        return np.zeros((fit.kept.sizes["sample"], 2, 1, 1))
    basis = wind_basis(predictor.stencil, fit.kept["field"].shape[2:], predictor.modes)
    amplitudes = as_declared(fit.kept)["wind_amplitudes"].transpose("sample", *LOCAL_DIMS)
    return np.tensordot(amplitudes.values, basis, 1)
