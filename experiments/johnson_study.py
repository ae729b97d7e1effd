"""Johnson et al. (2021), section 5.5: is a smoothing lag of 3 scans as good as one of 6?

Storms are simulated from the model, and fitted by the paper's sampler at each lag. A full
lag and the exact sampler are added, to tell the lag's effect from all else.
"""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd

import rainfield as rf
from experiments import figures, parser, run
from experiments.figures import Figures
from experiments.johnson import PUBLISHED

TRUTH = {"mean": 1.0} | {name: mean for name, (mean, _) in PUBLISHED.items()}
"""The paper's storms resemble its case study, so these are that study's posterior means."""
IMPUTED_STEPS = 7
SAMPLERS = {
    "lag 3": {"sampler": "enks", "members": 100, "lag": 3},
    "lag 6": {"sampler": "enks", "members": 100, "lag": 6},
    "full lag": {"sampler": "enks", "members": 100, "lag": 100},
    "exact": {"sampler": "exact"},
}


class Size(NamedTuple):
    storms: int
    scans: int
    side: int
    draws: int
    """After as many of tuning."""


SMALL = Size(storms=3, scans=16, side=16, draws=300)
FULL = Size(storms=3, scans=72, side=72, draws=1000)


class Results(NamedTuple):
    fits: pd.DataFrame
    """By storm and sampler: each scalar's posterior mean and sd, the shares of the true velocities
    inside their 95 % intervals, the estimated rain's correlation with the true, and seconds."""
    figures: Figures


def experiment(size: Size = SMALL, draws: int | None = None) -> Results:
    grid = {"scans": size.scans, "rows": size.side, "columns": size.side, "gauges": 15}
    steps = {"imputed_steps": IMPUTED_STEPS}
    sizes = run(draws, draws=size.draws, tune=size.draws) | {"chains": 1, "prior_checks": False}
    rows = {}
    for seed in range(1, size.storms + 1):
        storm = rf.simulate("advection-diffusion", random_seed=seed, **grid, **steps, **TRUTH)
        for name, options in SAMPLERS.items():
            began = time.process_time()
            fit = rf.fit(rf.models.advection_diffusion(storm, **steps), **options, **sizes)
            seconds = time.process_time() - began
            rows[seed, name] = _recovery(fit, storm) | {"seconds": seconds}
    fits = pd.DataFrame.from_dict(rows, "index").rename_axis(["storm", "sampler"])
    return Results(fits, {"johnson-study": _figure(fits)})


def _recovery(fit, storm: rf.Storm) -> dict[str, float]:
    posterior = fit["posterior"]
    row = {name: float(posterior[name].mean()) for name in TRUTH}
    row |= {f"{name} sd": float(posterior[name].std()) for name in TRUTH}
    low, high = np.quantile(posterior["velocity"].values, [0.025, 0.975], axis=(0, 1))
    velocity = storm.dataset["true_velocity"].values
    row["velocities covered"] = ((low < velocity) & (velocity < high)).mean()
    rain = fit["summary"]["rain_rate_mean"].values, storm.dataset["true_rain_rate"].values
    row["rain correlation"] = np.corrcoef(np.log1p(rain).reshape(2, -1))[0, 1]
    return row


def _figure(fits: pd.DataFrame):
    figure, panels = figures.panels(len(TRUTH))
    for axes, (name, true) in zip(panels, TRUTH.items(), strict=True):
        for offset, sampler in zip(np.linspace(-0.25, 0.25, len(SAMPLERS)), SAMPLERS, strict=True):
            own = fits.xs(sampler, level="sampler")
            axes.errorbar(
                own.index + offset, own[name], 2 * own[f"{name} sd"], fmt="o", label=sampler
            )
        axes.axhline(true, c="black", ls="--", lw=1, label="truth")
        axes.set(title=f"{name}, with two sds", xlabel="Simulated storm", xticks=own.index)
    panels[0].legend()
    return figure


def show(results: Results) -> None:
    fits = results.fits
    means = fits.groupby("sampler", sort=False).mean()
    errors = {name: (fits[name] - true) / fits[f"{name} sd"] for name, true in TRUTH.items()}
    print("The data are SIMULATED, as the paper's are. The truth:", TRUTH)
    print("\nMeans over the storms:", means.round(3).T.to_string(), sep="\n")
    print("\nErrors in posterior sds:", pd.DataFrame(errors).round(1).to_string(), sep="\n")
    ratio = means["seconds"]["lag 6"] / means["seconds"]["lag 3"]
    print("\nPublished: lag 6 takes about 3 times as long, and has no notable effect on inference.")
    print(f"Ours: it takes {ratio:.1f} times as long.")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--full", action="store_true", help="the paper's size, which takes a day")
    given = options.parse_args()
    show(found := experiment(FULL if given.full else SMALL, given.draws))
    figures.save(found.figures, given.figures)
