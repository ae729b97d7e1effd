"""Choosing the reader for each thing that is given as gauges or as stations."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from rainfield.errors import RainfieldError, some
from rainfield.io.conventions import credit_of, decoded, is_dataset, open_groups, reading
from rainfield.io.formats import format_of
from rainfield.io.gauges import network, tabular
from rainfield.io.gauges.columns import position_of
from rainfield.io.gauges.netcdf import read_dataset
from rainfield.io.gauges.network import Network, NoReadings
from rainfield.io.gauges.sheets import Sheet, read_sheets
from rainfield.io.gauges.times import Period
from rainfield.io.remarks import warn
from rainfield.io.settings import Settings
from rainfield.io.unpacking import STREAMS, TABLE_BYTES, decompressed


def read_network(
    gauges: list[Any], stations: list[Any], period: Period, settings: Settings, notes: list[str]
) -> Network:
    """All the gauges, with what the station tables say of them."""
    networks: list[Network] = []
    readings: list[Sheet] = []
    listings: list[Sheet] = []
    names: set[str] = set()
    for item in stations:
        sheets = _sheets(item, settings)
        placed = [sheet for sheet in sheets if sheet.roles.has_positions]
        listings += [s for s in placed if "rain" not in s.roles] or placed or sheets[:1]
        names.update(name for sheet in sheets for name in sheet.header)
    for item in gauges:
        with ExitStack() as files:
            name = ""
            if isinstance(item, Path) and format_of(item) in STREAMS:
                name = str(item)
                item = files.enter_context(decompressed(item, TABLE_BYTES))
            if isinstance(item, xr.Dataset | xr.DataArray) or (
                isinstance(item, Path) and is_dataset(item)
            ):
                networks += _from_datasets(item, name, period, settings, names)
                continue
            sheets = _sheets(item, settings, name)
        timed = [sheet for sheet in sheets if tabular.has_readings(sheet)]
        # A folder or a pattern may take in the station table too.
        if not timed and not (len(gauges) > 1 and sheets[0].roles.has_positions):
            timed = sheets[:1]
        # Beside sheets that name their rain, a sheet with mere dates is about something else.
        readings += (timed := [sheet for sheet in timed if "rain" in sheet.roles] or timed)
        others = [sheet for sheet in sheets if not any(sheet is used for used in timed)]
        listings += [] if stations else [s for s in others if s.roles.has_positions]
        names.update(name for sheet in sheets for name in sheet.header)
        if len(sheets) > 1:
            notes.append(f"Readings come from {some(sheet.name for sheet in timed)}.")
    if absent := [n for n in settings.columns.values() if position_of(n, list(names)) is None]:
        raise RainfieldError(f"No table has the column {some(absent)}. Check --column.")
    table = None
    listed = []
    if listings:
        tables = pd.concat([tabular.read_stations(sheet, settings) for sheet in listings])
        table = network.one_row_each(tables, "the station tables")
        listed = [*table.index, *(table["name"].dropna() if "name" in table else ())]
    idle = {}
    for sheet in readings:
        try:
            networks.append(tabular.read_readings(sheet, period, settings, listed))
        except NoReadings as error:
            idle[sheet.name] = error
    if idle and not networks:
        raise next(iter(idle.values()))
    if idle:
        warn(f"Left out for want of readings in the period: {some(idle)}. Check their dates.")
    if not networks:
        raise RainfieldError("The tables have positions but no readings. Give those with --gauges.")
    whole = network.joined(networks)
    network.check_spellings(whole.stations.index)
    return whole if table is None else network.with_station_table(whole, table, notes)


def _from_datasets(
    item: Any, name: str, period: Period, settings: Settings, names: set[str]
) -> Iterator[Network]:
    """The variables that it has are added to `names`."""
    if not isinstance(item, Path):
        dataset = (
            item if isinstance(item, xr.Dataset) else item.to_dataset(name=item.name or "gauge")
        )
        names.update(map(str, dataset.variables))
        with reading(name := "the gauge dataset"):
            yield read_dataset(decoded(dataset), name, period, settings)
        return
    with open_groups(item) as tree, reading(name := name or str(item)):
        # OpenSense puts stations that keep different times into a group each.
        for node in [node for node in tree.subtree if node.data_vars] or [tree]:
            names.update(map(str, node.variables))
            own = read_dataset(
                node.to_dataset(), name if node.is_root else str(node.name), period, settings
            )
            own.credit = own.credit or credit_of(tree.attrs)
            yield own


def _sheets(item: Any, settings: Settings, name: str = "") -> list[Sheet]:
    if not isinstance(item, Path | pd.DataFrame) or (isinstance(item, Path) and is_dataset(item)):
        raise RainfieldError(
            f"Cannot read a table from {item if isinstance(item, Path) else type(item).__name__}. "
            "Give a CSV or .xlsx file, or a DataFrame."
        )
    return read_sheets(item, settings, name)
