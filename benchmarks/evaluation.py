"""The time and memory of `rainfield compare` on a fit of Newcastle's first 72 scans."""

import argparse
import tempfile
from pathlib import Path

import xarray as xr

from benchmarks.measure import data_folder, rainfield, row


def main() -> None:
    """Time the command on the fit given, or on a short one made here."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit", nargs="?", type=Path, help="a fit of Newcastle, made if not given")
    parser.add_argument("--draws", type=int, default=250)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fit = options.fit or folder / "fit.nc"
        if not options.fit:
            storm = data_folder() / "events" / "newcastle.nc"
            settings = ("--until", "2018-08-12T11:50", "--set", "imputed_steps=7", "--seed", 1)
            run = ("--draws", options.draws, "--tune", options.draws // 5, "--quiet")
            rainfield("fit", storm, *settings, *run, "-o", fit)
        with xr.open_dataset(fit, group="posterior") as posterior:
            draws = posterior.sizes["chain"] * posterior.sizes["draw"]
        cost = rainfield("compare", fit, "-o", folder / "plot.png")
    what = f"`compare` with its plot, a Newcastle fit of {draws} draws"
    row(what, "10 s, 2 GB", f"{cost.seconds:.1f} s, {cost.all_processes:.2f} GB")


if __name__ == "__main__":
    main()
