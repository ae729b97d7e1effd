"""Choosing the reader for each thing that is given as gauges or as stations."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from rainfield.errors import RainfieldError, some
from rainfield.io.conventions import credit_of, decoded, is_dataset, open_groups, reading
from rainfield.io.gauges import network, tabular
from rainfield.io.gauges.netcdf import read_dataset
from rainfield.io.gauges.network import Network
from rainfield.io.gauges.sheets import Sheet, read_sheets
from rainfield.io.gauges.times import Period
from rainfield.io.settings import Settings


def read_network(
    gauges: list[Any], stations: list[Any], period: Period, settings: Settings, notes: list[str]
) -> Network:
    """All the gauges, with what the station tables say of them."""
    networks: list[Network] = []
    listings: list[Sheet] = []
    names: set[str] = set()
    for item in gauges:
        if isinstance(item, xr.DataArray):
            item = item.to_dataset(name=item.name or "gauge")
        if isinstance(item, xr.Dataset):
            with reading(name := "the gauge dataset"):
                networks.append(read_dataset(decoded(item), name, period, settings))
            names.update(map(str, item.variables))
        elif isinstance(item, Path) and is_dataset(item):
            with open_groups(item) as tree, reading(item):
                # OpenSense puts stations that keep different times into a group each.
                for node in [node for node in tree.subtree if node.data_vars] or [tree]:
                    name = str(item if node.is_root else node.name)
                    networks.append(read_dataset(node.to_dataset(), name, period, settings))
                    networks[-1].credit = networks[-1].credit or credit_of(tree.attrs)
                    names.update(map(str, node.variables))
        else:
            sheets = _sheets(item, settings)
            timed = [sheet for sheet in sheets if tabular.has_readings(sheet)] or sheets[:1]
            # Beside sheets that name their rain, a sheet with mere dates is about something else.
            timed = [sheet for sheet in timed if "rain" in sheet.roles] or timed
            networks += [tabular.read_readings(sheet, period, settings) for sheet in timed]
            others = [sheet for sheet in sheets if not any(sheet is used for used in timed)]
            listings += [] if stations else [s for s in others if s.roles.has_positions]
            names.update(name for sheet in sheets for name in sheet.header)
            if len(sheets) > 1:
                notes.append(f"Readings come from {some(sheet.name for sheet in timed)}.")
    for item in stations:
        sheets = _sheets(item, settings)
        placed = [sheet for sheet in sheets if sheet.roles.has_positions]
        listings += [s for s in placed if "rain" not in s.roles] or placed or sheets[:1]
        names.update(name for sheet in sheets for name in sheet.header)
    if absent := [
        n for n in settings.columns.values() if n.casefold() not in map(str.casefold, names)
    ]:
        raise RainfieldError(f"No table has the column {some(absent)}. Check --column.")
    whole = network.joined(networks)
    network.check_spellings(whole.stations.index)
    if listings:
        tables = pd.concat([tabular.read_stations(sheet, settings) for sheet in listings])
        table = network.one_row_each(tables, "the station tables")
        whole = network.with_station_table(whole, table, notes)
    return whole


def _sheets(item: Any, settings: Settings) -> list[Sheet]:
    if not isinstance(item, Path | pd.DataFrame) or (isinstance(item, Path) and is_dataset(item)):
        raise RainfieldError(
            f"Cannot read a table from {item if isinstance(item, Path) else type(item).__name__}. "
            "Give a CSV or .xlsx file, or a DataFrame."
        )
    return read_sheets(item, settings)
