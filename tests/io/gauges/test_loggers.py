"""Tables as loggers and agencies write them: one for each gauge, with more than rain in them."""

import bz2
import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from rainfield.errors import RainfieldError
from rainfield.io.gauges import opening, sheets
from tests.raw_files import X, Y, doubts, gauge, lonlat, radar, read

HOURLY = radar(1.0, start="2020-01-13 22:00", every="1h")
TIMES = pd.DatetimeIndex(HOURLY["time"].values)
DEPTHS = [0, 1.4, 0.2, 0.6]
SITES = pd.DataFrame({"id": ["7", "12"], "name": ["Hill", "Vale"], "x": X[[1, 2]], "y": Y[1]})
LON, LAT = lonlat(X[1], Y[1])


def rows(pattern, hours=0, depths=DEPTHS):
    """`pattern` is for strftime, with {} for the depth. The clock is so many `hours` ahead."""
    times = TIMES + pd.Timedelta(hours=hours)
    return "".join(f"{time:{pattern}}\n".format(mm) for time, mm in zip(times, depths, strict=True))


def written(folder, text, name="hill.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


PLAIN = "time,rain_mm\n" + rows("%F %R,{}")
TABLES = {
    "housekeeping": "No,time,Batt_V,Rain (mm),Snow depth (cm),Rain_flag,Temp (C),Gust (m/s)\n"
    + rows("1,%F %R,12.6,{},3,ok,4.5,2"),
    "toa5": '"TOA5","Hill","CR300"\n"TIMESTAMP","RECORD","Rain_Tot"\n"TS","RN","mm"\n"","","Tot"\n'
    + rows('"%F %T",1,{}'),
    "units last": "time,Rain\nstamp,tipping bucket\n-,mm\n" + rows("%F %R,{}"),
    "units above": "Station: Hill\nUnits: mm\n\ntime,value\n" + rows("%F %R,{}"),
    "units beside": "time,value,unit\n" + rows("%F %R,{},mm"),
    "usgs": "agency_cd\tsite_no\tdatetime\ttz_cd\tPrecip (mm)\n5s\t15s\t20d\t6s\t14n\n"
    + rows("USGS\t007\t%F %R\tCST\t{}", -6),
    "dwd": "STATIONS_ID;MESS_DATUM;QN_8;Niederschlag (mm);eor\n" + rows("  7;%Y%m%d%H;3; {};eor"),
    "hour 24": "# STN,YYYYMMDD,HH,rain (mm)\n7,20200113,22,0\n7,20200113,23,1.4\n"
    "7,20200113,24,0.2\n7,20200114,1,0.6\n",
    "hhmm": "date,time,rain_mm\n20200113,2200,0\n20200113,2300,1.4\n20200113,2400,0.2\n"
    "20200114,100,0.6\n",
    "as floats": "date,hour,hourlyprecipitation (mm)\n" + rows("%Y%m%d.0,%H.0,{}"),
    "24:00": PLAIN.replace("2020-01-14 00:00", "2020-01-13 24:00"),
    "compact": "when,rain_mm\n" + rows("%Y%m%d%H%M,{}"),
    "compact, day first": "date,time,rain_mm\n" + rows("%d%m%Y,%H%M%S,{}"),
    "two-digit years": "date,time,rain_mm\n" + rows("%y%m%d,%R,{}"),
    "trace": PLAIN.replace(",0\n", ",T\n"),
    "under": PLAIN.replace(",0\n", ",<0.1\n"),
    "tenths": "time,rain (0.1 mm)\n" + rows("%F %R,{}", depths=[-1, 14, 2, 6]),
    "hobo": 'Plot Title: 7\n#,"Date Time, GMT-03:30","Rain, mm (LGR S/N: 5)",Stopped (LGR S/N: 5)\n'
    + rows("1,%m/%d/%y %I:%M:%S %p,{},", -3.5),
    "offset in name": "time_utc+1,rain_mm\n" + rows("%F %R,{}", 1),
    "place in name": "Time (Asia/Tokyo),rain_mm\n" + rows("%F %R,{}", 9),
    "zone by the date": "Date (UTC+10),Time,rain_mm\n" + rows("%F,%R,{}", 10),
    "zone in a remark": "# All times are in AEDT\ntime,rain_mm\n" + rows("%F %R,{}", 11),
    "zone as a fact": "Time zone;Europe/Paris\n\ntime;rain_mm\n" + rows("%F %R;{}", 1),
    "zone in a table": "latitude,longitude,elevation,timezone\n51,5,9,America/Chicago\n\n"
    "time,rain (mm)\n" + rows("%FT%R,{}", -6),
    "zone of the export": "# Retrieved at 09:00 UTC+2\n" + PLAIN,
    "column of places": "time,timezone,rain_mm\n" + rows("%F %R,Europe/Helsinki,{}", 2),
    "column of offsets": "time,utc_offset,rain_mm\n" + rows("%F %R,-5,{}", -5),
    "column of minutes": "time,utc_offset,rain_mm\n" + rows("%F %R,330,{}", 5.5),
    "column of districts": "time,zone,rain_mm\n" + rows("%F %R,3,{}"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_one_gauge_however_it_is_written(kind, tmp_path):
    storm = read(HOURLY, written(tmp_path, TABLES[kind]), SITES)
    np.testing.assert_allclose(storm.gauge.T, [DEPTHS])
    assert storm.gauge["station_x"] == X[1]


@pytest.mark.parametrize(
    "table",
    [
        "Time (EST),rain_mm\n" + rows("%F %R,{}", -5),
        "time_est,rain_mm\n" + rows("%F %R,{}", -5),
        "time,tz,rain_mm\n" + rows("%F %R,EST,{}", -5),
        "time,rain_mm\n" + rows("%F %R EST,{}", -5),
        "Times are in local time\ntime,rain_mm\n" + rows("%F %R,{}", -5),
    ],
)
def test_a_zone_that_could_be_several_needs_the_flag(table, tmp_path):
    with pytest.raises(RainfieldError, match="--timezone"):
        read(HOURLY, written(tmp_path, table), SITES)
    storm = read(HOURLY, tmp_path / "hill.csv", SITES, timezone="America/New_York")
    np.testing.assert_allclose(storm.gauge.T, [DEPTHS])


def test_an_abbreviation_tells_summer_time_from_standard_time(tmp_path):
    path = written(tmp_path, "time,tz,rain_mm\n" + rows("%F %R,EDT,{}", -4))
    np.testing.assert_allclose(read(HOURLY, path, SITES, timezone="US/Eastern").gauge.T, [DEPTHS])


def test_a_flag_that_contradicts_the_heading_is_remarked_on(tmp_path):
    path = written(tmp_path, TABLES["offset in name"])
    assert "overrules" in doubts(HOURLY, path, SITES, timezone="+02:00")[1]


def test_the_position_may_stand_above_the_header(tmp_path):
    above = f"Station ID: 31\nLatitude: {LAT:.6f}\nLongitude: {LON:.6f}\n"
    gauges = read(HOURLY, written(tmp_path, above + PLAIN)).gauge
    assert (gauges["station"], gauges["station_x"]) == ("31", pytest.approx(X[1], abs=1))


def test_codes_in_words_and_numbers(tmp_path):
    path = written(tmp_path, "time,rain_mm\n" + rows("%F %R,{}", depths=["err", -1, "T", "nil"]))
    storm, said = doubts(HOURLY, path, SITES, missing="ERR", dry=["nil"])
    np.testing.assert_array_equal(storm.gauge.T, [[np.nan, np.nan, 0, 0]])
    assert "--dry -1" in said
    storm, said = doubts(HOURLY, path, SITES, missing="err,T", dry="-1,nil", gauge_interval="1h")
    np.testing.assert_array_equal(storm.gauge.T, [[np.nan, 0, np.nan, 0]])
    assert "-1" not in said


def test_files_folders_and_archives(tmp_path):
    folder, vale = tmp_path / "loggers", "time,rain_mm\n" + rows("%F %R,{}", depths=[3, 0, 2, 1])
    folder.mkdir()
    (folder / "Hill_2020-01.csv.gz").write_bytes(gzip.compress(PLAIN.encode()))
    (folder / "logger_12.txt.bz2").write_bytes(bz2.compress(vale.encode()))
    SITES.to_csv(folder / "sites.csv", index=False)
    written(folder, "Two loggers, 2020-01-13", "README.txt")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(folder / "sites.csv", "sites.csv")
        for name, text in {"../hill.csv": PLAIN, "a/vale.csv": vale, "notes.txt": "wet"}.items():
            archive.writestr(name, text)
    for given in ((folder,), (folder, folder / "sites.csv"), (tmp_path / "all.zip",)):
        gauges = read(HOURLY, *given).gauge.sortby("station_x")
        np.testing.assert_allclose(gauges.T, [DEPTHS, [3, 0, 2, 1]])


def test_a_logger_of_another_period_is_left_out(tmp_path):
    written(tmp_path, PLAIN)
    written(tmp_path, PLAIN.replace("2020", "2019"), "vale.csv")
    storm, said = doubts(HOURLY, tmp_path, SITES)
    assert storm.gauge.shape == (4, 1) and "vale.csv" in said


def test_what_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    for module in (opening, sheets):
        monkeypatch.setattr(module, "TABLE_BYTES", 1000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(20 * PLAIN.encode()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", 20 * PLAIN)
    for name in ("a.gz", "a.zip"):
        with pytest.raises(RainfieldError, match="unpacks to more than the limit"):
            read(HOURLY, tmp_path / name, SITES)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"PAR1\x15\x00", "Parquet"),
        (b'[{"time": 1}]', "JSON"),
        (b"<?xml version", "XML"),
        (b'"TOB1","Hill"', "CardConvert"),
        pytest.param(gzip.compress(gzip.compress(b"time")), "gzip.*Unpack", id="twice packed"),
    ],
)
def test_other_formats_are_named(start, message, tmp_path):
    (tmp_path / "g.csv").write_bytes(start)
    with pytest.raises(RainfieldError, match=message):
        read(HOURLY, tmp_path / "g.csv")


def test_gauges_of_a_wide_table_may_have_any_name():
    names = {"Battery": "Battery", "Rainham": "Rainham", "Total Road": "Total Road"}
    wide = pd.DataFrame(dict.fromkeys(names, DEPTHS), TIMES)
    sites = pd.DataFrame({"id": list(names), "x": X[:3], "y": Y[:3]})
    storm = read(HOURLY, wide, sites, gauge_units="mm")
    np.testing.assert_allclose(storm.gauge.T, [DEPTHS] * 3)
    assert read(HOURLY, gauge(TIMES, DEPTHS, event=1, value=2)).gauge.max() == 1.4


def test_positions_in_feet():
    feet = {"x (ft)": X[2] / 0.3048, "y (ft)": Y[1] / 0.3048}
    table = gauge(TIMES, DEPTHS, **feet).drop(columns=["x", "y"])
    assert read(HOURLY, table).gauge["station_x"].item() == pytest.approx(X[2])
