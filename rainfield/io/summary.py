"""What `prepare` understood, in words."""

import numpy as np

from rainfield.data.storm import Storm
from rainfield.errors import some
from rainfield.io.gauges.joining import Gauges
from rainfield.io.radar.source import Scans
from rainfield.io.remarks import count, moment, span


def summary(storm: Storm, scans: Scans, gauges: Gauges | None, notes: list[str]) -> str:
    """A line each for the grid, the period, the units, the shares and the gauges."""
    steps, rows, columns = storm.shape
    dy, dx = map(abs, storm.spacing)
    attrs = storm.dataset.attrs
    period = f"{count(steps, 'scan')}, {moment(storm.time[0])} to {moment(storm.time[-1])} UTC"
    period += f", each ending its {span(scans.interval)}" if scans.interval else ""
    if absent := steps - scans.times.size:
        period += f"; {absent} of them absent and so missing"
    lines = [
        ("Grid", f"{rows} x {columns} cells of {dy:.0f} x {dx:.0f} m; {scans.grid.extent()}"),
        ("Map", attrs.get("proj_string", "no projection is named")),
        ("Period", period),
        ("Radar", scans.meaning or "none; rounded-gauge and kriged-kalman can do without it"),
    ]
    lines += [("", _shares(storm.radar.values))] if scans.meaning else []
    if gauges is None:
        lines.append(("Gauges", "none"))
    else:
        dropped = sum(map(len, gauges.dropped.values()))
        lines += [
            ("Gauges", f"{storm.gauge.shape[1]:,} kept, {dropped:,} dropped"),
            *(("", f"{len(ids):,} {why}: {some(ids)}") for why, ids in gauges.dropped.items()),
            ("", gauges.meaning),
            ("", _shares(storm.gauge.values)),
        ]
    if storm.covariates:
        lines.append(("Also", ", ".join(storm.covariates)))
    lines += [(key.capitalize(), attrs[key]) for key in ("source", "license") if key in attrs]
    lines += [("Note", note) for note in dict.fromkeys(notes)]
    return "\n".join(f"{label:9}{text}" for label, text in lines)


def _shares(rates: np.ndarray) -> str:
    missing = np.isnan(rates).mean()
    wet = (rates > 0).mean()
    largest = f"; largest {np.nanmax(rates):.2f} mm/h" if wet else ""
    return f"{wet:.1%} wet, {(rates == 0).mean():.1%} dry, {missing:.1%} missing{largest}"
