"""Johnson et al. (2021): the case study's posterior, and its forecasts at and between scans."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import rainfield as rf
from experiments import beside, forecast_errors, parser, run

PUBLISHED = {
    "radar_bias": (-1.09, 0.03),
    "persistence": (0.99, 3.87e-4),
    "diffusion": (0.24, 6.5e-4),
}
STEPS, LEADS = 8, 6
"""The model's steps from one scan to the next, and the scans to forecast."""


class Results(NamedTuple):
    parameters: pd.DataFrame
    velocity: pd.DataFrame
    """In the model's units, averaged over the steps."""
    forecast: pd.DataFrame
    """Of the radar."""
    between_scans: pd.DataFrame
    verdict: str


def simulated(scans: int = 24, side: int = 32) -> tuple[rf.Storm, xr.Dataset]:
    """A storm with the published means as truth, and the truth at every step, imputed or not.

    It is simulated with a scan at every step, and then thinned to one in ten minutes.
    """
    rng, states = np.random.default_rng(1), STEPS * (scans - 1) + 1
    template = rf.Storm.from_arrays(
        np.zeros((states, side, side)),
        time=pd.date_range("2018-08-12", periods=states, freq=pd.Timedelta("10min") / STEPS),
        y=500.0 * np.arange(side),
        x=500.0 * np.arange(side),
        gauge=np.zeros((states, 15)),
        station_x=500.0 * rng.integers(side, size=15),
        station_y=500.0 * rng.integers(side, size=15),
    )
    truth = {name: mean for name, (mean, _) in PUBLISHED.items()}
    noise = {"field_precision": 40.0 * STEPS, "source_precision": 20.0 * STEPS}
    settings = {"imputed_steps": 0, "mean": 1.0} | truth | noise
    fine = rf.simulate("advection-diffusion", like=template, random_seed=1, **settings).dataset
    return rf.Storm(fine[["radar", "gauge"]].isel(time=slice(None, None, STEPS))), fine


def experiment(
    storm: rf.Storm,
    truth: xr.Dataset | None = None,
    draws: int | None = None,
    sampler: str = "exact",
    fit: xr.DataTree | None = None,
) -> Results:
    past = storm.select(until=storm.time[-LEADS - 1])
    if fit is None:
        model = rf.models.advection_diffusion(past, imputed_steps=STEPS - 1)
        fit = rf.fit(model, sampler=sampler, **run(draws))

    drawn = fit["posterior"]["velocity"].mean("step").values
    velocity = pd.DataFrame(
        {"mean": drawn.mean((0, 1)), "sd": drawn.std((0, 1))}, ["east", "north"]
    )
    if truth is not None:
        steps = fit["posterior"].sizes["step"]
        velocity["true"] = truth["true_velocity"].values[:, :steps].mean(1)
    members = rf.nowcast(fit, LEADS, 100)["radar"].values
    forecast = forecast_errors(members, storm.radar.values[-LEADS:], past.radar.values[-1])
    between = _between_scans(fit, past, truth)
    return Results(beside(fit, PUBLISHED), velocity, forecast, between, fit.attrs["verdict"])


def _between_scans(fit: xr.DataTree, past: rf.Storm, truth: xr.Dataset | None) -> pd.DataFrame:
    """The rain at every step up to the next scan, as means over the grid of log(1 + mm/h)."""
    minutes = np.arange(STEPS + 1) * past.interval.total_seconds() / 60 / STEPS
    found = rf.forecast_at(fit, *np.meshgrid(past.x, past.y), minutes, quantiles=[0.05, 0.5, 0.95])
    low, median, high = np.log1p(found["rain_rate_quantile"].values)
    columns = {"median": median, "width of 90 % interval": high - low}
    if truth is not None:
        true = np.log1p(truth["true_rain_rate"].sel(time=found["time"].values).values)
        true = true.reshape(median.shape)
        columns |= {"error": abs(median - true), "error of the next scan's": abs(median[-1] - true)}
    means = {name: values.mean(1) for name, values in columns.items()}
    return pd.DataFrame(means, pd.Index(minutes, name="minutes ahead"))


def show(results: Results) -> None:
    if "true" in results.velocity:
        print("No storm was given, so the data are SIMULATED, with the published means as truth.\n")
    print(results.parameters.to_string(float_format="{:.5g}".format))
    print("\nMean velocity. The paper's, on its own storm, is towards the north-east.")
    print(results.velocity.round(3).to_string())
    print("\nThe paper shows its forecast as pictures only. Our errors of log(1 + mm/h):")
    print(results.forecast.round(3).to_string())
    print("\nIt notes that the imputed steps give forecasts between scans. Of log(1 + mm/h):")
    print(results.between_scans.round(3).to_string(), results.verdict, sep="\n\n")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("storm", nargs="?", help="the paper's 78 scans of Newcastle, as a storm")
    options.add_argument("--sampler", default="exact", help="enks is the paper's")
    options.add_argument("--fit", help="a fit of all but the last six scans, to save the time")
    given = options.parse_args()
    storm, truth = (rf.open_storm(given.storm), None) if given.storm else simulated()
    fit = rf.open_fit(given.fit) if given.fit else None
    show(experiment(storm, truth, given.draws, given.sampler, fit))


if __name__ == "__main__":
    main()
