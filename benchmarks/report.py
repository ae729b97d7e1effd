"""Time and memory of `rainfield compare` and `rainfield report` for a fit of newcastle.

Run as `python -m benchmarks.report FIT`.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.measure import rainfield, row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit", type=Path, help="a fit of events/newcastle.nc")
    fit = parser.parse_args().fit
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        compare, report = (
            rainfield("compare", fit, "--no-refit"),
            rainfield("report", fit, "-o", page),
        )
        for name, limit, cost in (("compare --no-refit", 10, compare), ("report", 60, report)):
            measured = f"{cost.seconds:.1f} s, {cost.all_processes:.2f} GB"
            row(f"`rainfield {name}`", f"{limit} s, 2 GB", measured)
        row("Size of the report", "", f"{page.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
