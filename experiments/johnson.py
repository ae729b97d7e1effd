"""Johnson et al. (2021): the case study's posterior, and its forecasts at and between scans."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import rainfield as rf
from experiments import beside, figures, forecast_errors, parser, run
from experiments.figures import CHANCE, SPREAD, Figures, Row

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
    figures: Figures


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
    ahead = rf.nowcast(fit, LEADS, 100)
    members = ahead["radar"].values
    forecast = forecast_errors(members, storm.radar.values[-LEADS:], past.radar.values[-1])
    between = _between_scans(fit, past, truth)
    pictures = {
        "johnson-1-velocity": _velocity_figure(fit),
        "johnson-2-field": _field_figure(fit, past),
        "johnson-3-forecast": _forecast_figure(ahead, storm),
    }
    verdict = fit.attrs["verdict"]
    return Results(beside(fit, PUBLISHED), velocity, forecast, between, verdict, pictures)


def _velocity_figure(fit: xr.DataTree) -> Figure:
    """Each component's posterior mean and 95 % interval, at every step."""
    figure, panels = figures.panels(2, sharey=True)
    for axes, component in zip(panels, ("east", "north"), strict=True):
        drawn = fit["posterior"]["velocity"].sel(component=component)
        axes.fill_between(
            drawn["step"], *drawn.quantile([0.025, 0.975], ["chain", "draw"]), alpha=0.3
        )
        axes.plot(drawn["step"], drawn.mean(["chain", "draw"]))
        axes.axhline(0, c="black", ls="-.", lw=0.8)
        axes.set(title=f"Velocity to the {component}", xlabel="Step")
    return figure


def _field_figure(fit: xr.DataTree, past: rf.Storm) -> Figure:
    """At six scans: the radar, the posterior of θ, and that in the gauges' cells."""
    scans = np.arange(1, 7) * past.shape[0] // 6 - 1
    theta = fit["kept"]["field"].values[:, scans]
    radar = np.log1p(past.radar.values[scans])
    rows = {
        "log(1 + radar)": Row(radar),
        "Mean of θ": Row(theta.mean(0)),
        "Sd of θ": Row(theta.std(0), SPREAD),
        "P(θ > 0)": Row((theta > 0).mean(0), CHANCE, 1),
    }
    figure = figures.map_rows(past, figures.clock(past.time[scans]), rows, extra=1)
    panels = figure.axes[24:30]
    for axes, scan, drawn in zip(panels, scans, theta.swapaxes(0, 1), strict=True):
        at_gauges = drawn[:, *past.gauge_cells]
        axes.boxplot(at_gauges, showfliers=False)
        axes.plot(np.arange(at_gauges.shape[1]) + 1, np.log1p(past.gauge.values[scan]), "rx", ms=4)
        axes.set(xticks=[], xlabel="Gauges")
    panels[0].set_ylabel("θ, and log(1 + reading)", fontsize=9)
    return figure


def _forecast_figure(ahead: xr.Dataset, storm: rf.Storm) -> Figure:
    """The later scans, the forecast's mean and sd, and three members: all of log(1 + mm/h)."""
    rain = np.log1p(ahead["rain_rate"].values)
    top = np.quantile(rain, 0.999)
    rows = {"Radar": Row(np.log1p(storm.radar.values[-LEADS:]), top=top)}
    rows |= {"Mean": Row(rain.mean(0), top=top), "Sd": Row(rain.std(0), SPREAD)}
    rows |= {f"Member {number + 1}": Row(rain[number], top=top) for number in range(3)}
    return figures.map_rows(storm, [f"+{lead:g} min" for lead in ahead["lead"].values], rows)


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
    show(found := experiment(storm, truth, given.draws, given.sampler, fit))
    figures.save(found.figures, given.figures)


if __name__ == "__main__":
    main()
