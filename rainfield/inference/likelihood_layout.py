"""Where a fit stores each instrument's record of log-likelihoods and replicates.

The record is the group `gauge_record` or `radar_record`. The tables of one instrument (the gauges,
or else the radar) stand in ArviZ's groups instead, alone, so that `az.loo(fit)` needs no further
argument. A reading's label is its index in the storm's flattened array.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rainfield.numerics.ties import untied

INSTRUMENTS = ("gauge", "radar")

type Groups = dict[str, xr.Dataset]


def as_groups(records: Groups) -> Groups:
    """The groups of a fit, from whole records by instrument."""
    groups: Groups = {}
    for name in (name for name in INSTRUMENTS if name in records):
        record = records[name]
        if not groups:
            logp = record["log_likelihood"]
            replicates = record["replicates"]
            groups = {
                "log_likelihood": logp.copy(data=untied(logp.values)).to_dataset(name=name),
                "observed_data": record["observed"].to_dataset(name=name),
                "posterior_predictive": replicates.rename(replicate="draw").to_dataset(name=name),
            }
            record = record.drop_vars(["log_likelihood", "replicates"])
        groups[f"{name}_record"] = record
    return groups


def as_records(groups: Mapping[str, Any]) -> Groups:
    """Whole records by instrument, from a fit or from its groups."""
    records = {}
    for name in (name for name in INSTRUMENTS if f"{name}_record" in groups):
        group = groups[f"{name}_record"]
        record = group.to_dataset() if isinstance(group, xr.DataTree) else group
        if "log_likelihood" not in record:
            record = record.assign(
                log_likelihood=groups["log_likelihood"][name],
                replicates=groups["posterior_predictive"][name].rename(draw="replicate"),
            )
        records[name] = record
    return records


def join_periods(parts: list[tuple[int, Mapping[str, Any]]]) -> Groups:
    """The groups of consecutive periods as one. Each part is its number of scans and its groups."""
    periods = [(scans, as_records(groups)) for scans, groups in parts]
    return as_groups(
        {
            name: _joined([(scans, records.get(name)) for scans, records in periods], name)
            for name in INSTRUMENTS
            if any(name in records for _, records in periods)
        }
    )


def _joined(periods: list[tuple[int, xr.Dataset | None]], name: str) -> xr.Dataset:
    reading = f"{name}_reading"
    first = 0
    sums = []
    tables = []
    totals = []
    for scans, record in periods:
        if record is not None:
            sums.append(
                record.drop_dims([reading, "chain", "draw", "replicate"]).assign_coords(
                    time=first + np.arange(scans)
                )
            )
            labels = record[reading].values + first * record["lppd"][0].size
            tables.append(
                record.drop_dims("time").drop_vars("total").assign_coords({reading: labels})
            )
            totals.append(record["total"])
        first += scans
    joined = xr.concat(sums, "time").reindex(time=np.arange(first)).drop_vars("time")
    joined = joined.assign(xr.concat(tables, reading, join="inner").data_vars)
    return joined.assign(total=sum(totals[1:], totals[0])).assign_attrs(sequential=1)
