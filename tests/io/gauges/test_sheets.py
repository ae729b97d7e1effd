"""A table as people save or type it gives the same storm as a clean one."""

import io
import re
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rainfield.errors import RainfieldError
from tests.raw_files import doubts, radar, read

CLEAN = """time,station,rain_mm,lon,lat
2020-01-13 10:05,007,0.2,5.03,51.09
2020-01-13 10:10,007,,5.03,51.09
2020-01-13 10:15,007,1.5,5.03,51.09
2020-01-13 10:05,Föhr,0,5.09,51.11
2020-01-13 10:10,Föhr,0.4,5.09,51.11
2020-01-13 10:15,Föhr,0.1,5.09,51.11
"""
HEADER, *ROWS = CLEAN.splitlines()
WIDE = """time,007 (mm),Föhr (mm)
2020-01-13 10:05,0.2,0
2020-01-13 10:10,,0.4
2020-01-13 10:15,1.5,0.1
"""
STATIONS = "id,name,lon,lat\n007,Bond,5.03,51.09\nFöhr,Island,5.09,51.11\nB,Unused,5.05,51.1\n"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def save(content, name="gauges.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return save


@pytest.fixture(scope="module")
def clean(saved):
    return read(radar(), saved(CLEAN)).dataset


def test_the_clean_table(clean):
    assert clean["station"].values.tolist() == ["007", "Föhr"]
    np.testing.assert_allclose(clean["gauge"].T, [[2.4, np.nan, 18, np.nan], [0, 4.8, 1.2, np.nan]])


def timed(spelling):
    return re.sub(r"2020-01-13 10:\d\d", lambda m: spelling(pd.Timestamp(m[0])), CLEAN)


def dated(pattern):
    return timed(lambda time: time.strftime(pattern))


SAME = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "spaces": dated("%Y-%m-%dT%H:%M").replace(",,", ",NA,").replace(",", "   "),
    "old line ends": CLEAN.replace("\n", "\r"),
    "capitals": CLEAN.replace(HEADER, HEADER.upper()),
    "long names": CLEAN.replace(
        HEADER, "Date/Time (UTC),StationID,Precipitation [mm],Longitude,Latitude"
    ),
    "padding": CLEAN.replace(",", " ,\xa0"),
    "title": "Rain, January\nDate,2020-01-14\nStation,all\n\n" + CLEAN,
    "title with commas": "Rain, station, time, lon, lat, id\n" + CLEAN.replace(",", ";"),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "units row": CLEAN.replace(HEADER, "time,station,rain,lon,lat\nUTC,-,mm,deg,deg"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "total": CLEAN + "Total,,2.2,,\n# end of export\n",
    "joined exports": CLEAN + CLEAN,
    "bearings": CLEAN.replace("5.03,51.09", "5.03°E,51.09° N"),
    **{
        code: CLEAN.replace(",,", f",{code},")
        for code in ("NA", "n/a", "-999", "-9999.0", "#N/A", "-")
    },
    **{
        pattern: dated(pattern)
        for pattern in (
            "%d/%m/%Y %H:%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%d.%m.%y %H.%M",
            "%Y/%m/%d %H:%M",
            "%d-%b-%Y %H:%M",
            '"%A, %B %d, %Y %H:%M"',
            "%Y%m%d%H%M",
            "%Y-%m-%dT%H:%M:%S.000Z",
            "%Y-%m-%d 12:%M+02:00",
            "%Y-%m-%d 11:%M CET",
        )
    },
    "unix": timed(lambda time: f"{time.timestamp():.0f}"),
    "serial": timed(lambda time: f"{time.timestamp() / 86400 + 25569:.6f}"),
    "date and time": dated("%d/%m/%Y,%H:%M").replace("time,", "date,time,"),
    "parts": dated("%Y,%m,%d,%H,%M").replace("time,", "year,month,day,hour,minute,"),
    "unnamed times": CLEAN.replace("time,", ","),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_storm(name, clean, saved):
    xr.testing.assert_identical(read(radar(), saved(SAME[name])).dataset, clean)


@given(rows=st.permutations(ROWS), columns=st.permutations(range(5)))
def test_the_order_of_rows_and_columns_does_not_matter(rows, columns, clean, saved):
    text = "\n".join(",".join(row.split(",")[c] for c in columns) for row in (HEADER, *rows))
    xr.testing.assert_identical(read(radar(), saved(text)).dataset, clean)


@pytest.mark.parametrize(
    "wide",
    [WIDE, WIDE.replace(" (mm)", "_mm"), WIDE.replace("007", "7").replace("Föhr", "FÖHR")],
)
def test_a_wide_table_and_a_station_table(wide, clean, saved):
    storm = read(radar(), saved(wide), saved(STATIONS, "stations.csv"))
    xr.testing.assert_identical(storm.dataset, clean)


def test_a_wide_table_with_rows_of_positions(clean, saved):
    text = WIDE.replace("\n", "\nlon,5.03,5.09\nlat,51.09,51.11\n", 1)
    xr.testing.assert_identical(read(radar(), saved(text)).dataset, clean)


def test_data_frames(clean):
    long = pd.read_csv(io.StringIO(CLEAN), dtype={"station": str}, parse_dates=["time"])
    wide = long.pivot(index="time", columns="station", values="rain_mm").tz_localize("UTC")
    stations = long.groupby("station")[["lon", "lat"]].first()
    xr.testing.assert_identical(read(radar(), long).dataset, clean)
    storm = read(radar(), wide.tz_convert("Asia/Tokyo"), stations, gauge_units="mm")
    xr.testing.assert_identical(storm.dataset, clean)


def test_a_workbook_with_a_title_typed_cells_and_a_sheet_of_stations(clean, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    readings, stations = book.create_sheet("Rain"), book.create_sheet("Sites")
    for row in (["January's rain"], [], ["Time", "Station", "Rain (mm)"]):
        readings.append(row)
    for time, station, depth, *_ in (row.split(",") for row in ROWS):
        number = 7 if station == "007" else station
        readings.append([pd.Timestamp(time), number, float(depth) if depth else None])
        readings.cell(readings.max_row, 2).number_format = "000"
    for row in STATIONS.splitlines():
        stations.append(row.split(","))
    book.save(tmp_path / "gauges.xlsx")
    xr.testing.assert_identical(read(radar(), tmp_path / "gauges.xlsx").dataset, clean)


def test_a_guessed_code_page_is_reported_and_can_be_set(saved):
    path = saved(CLEAN.replace("Föhr", "Москва").encode("cp1251"))
    assert "set --encoding" in doubts(radar(), path)[1]
    assert read(radar(), path, encoding="cp1251").gauge["station"][1] == "Москва"


def test_columns_can_be_named(clean, saved):
    path = saved(CLEAN.replace(HEADER, "wann,wo,RWS_10,l,b"))
    columns = {"time": "wann", "station": "wo", "rain": "rws_10", "lon": "l", "lat": "b"}
    storm = read(radar(), path, columns=columns, gauge_units="mm")
    xr.testing.assert_identical(storm.dataset, clean)


@pytest.mark.parametrize(
    "place",
    [
        "642500;5661500;0.5",
        "642.500;5.661.500;0,5",
        "642,500;5,661,500.0;0.5",
        "642 500;5661500,0;0,5",
    ],
)
def test_marks_between_thousands(place, saved):
    text = f"time;id;x;y;rain_mm\n2020-01-13 10:05;A;{place}\n"
    storm = read(radar(), saved(text), gauge_interval="5min")
    assert (storm.gauge.station_x, storm.gauge.station_y, storm.gauge[0]) == (642500, 5661500, 6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "gauges.csv"),
        (b"PK\x03\x04broken", "damaged"),
        (HEADER, "no readings"),
        (CLEAN.replace("1.5", "lots"), "line 4, column 'rain_mm': 'lots' is not a number"),
        (CLEAN.replace("1.5", "1,5"), "line 4 has more cells"),
        (CLEAN.replace("1.5", '"1.5'), "quote that never closes"),
        (CLEAN.replace("1.5", "-3"), "line 4.*negative rain"),
        (CLEAN.replace("13 10:15,007", "32 10:15,007"), "line 4.*not a date"),
        (CLEAN.replace("2020-01-13 10:15,007", ",007"), "line 4.*not a date"),
        (CLEAN + "007;2020-01-13 10:20;1\n", "line 8.*not a date"),
        (CLEAN.replace("15,007", "15,"), "line 4.*names no station"),
        (
            CLEAN + "2020-01-13 10:15,007,1.6,5.03,51.09",
            "'007' has 1.5 and 1.6 at 2020-01-13 10:15",
        ),
        (CLEAN.replace("1.5,5.03", "1.5,5.04"), "station '007' disagree"),
        (CLEAN.replace("rain_mm", "rain"), "--gauge-units"),
        (CLEAN.replace("rain_mm", "rain_mm_s"), "--gauge-units"),
        (CLEAN.replace("rain_mm", "wetness"), "--column rain=NAME"),
        (CLEAN.replace("lat", "precip"), "--column rain=NAME"),
        (CLEAN.replace("2020", "2019"), "run from 2019-01-13 10:05"),
        (CLEAN.replace(" 10:", " 15:"), "--timezone"),
        (CLEAN.replace(",51.", ",41."), "No gauge lies on the grid"),
        (WIDE, "--stations"),
    ],
)
def test_what_would_need_a_guess_is_refused(text, message, saved):
    with pytest.raises(RainfieldError, match=message):
        read(radar(), saved(text))
