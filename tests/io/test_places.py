"""Points and polygons, as people give them."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from shapely.geometry import box, mapping

import rainfield as rf
from rainfield.io.geometry.earth import grid_of
from rainfield.io.geometry.points import read_points
from rainfield.prediction.catchments import over_catchments

CRS = pyproj.CRS("EPSG:32632")
TO_DEGREES = pyproj.Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform
BARE = xr.Dataset(coords={"y": 6e6 - 1e3 * np.arange(4), "x": 6e5 + 1e3 * np.arange(5)})
MESH = [(("y", "x"), part) for part in TO_DEGREES(*np.meshgrid(BARE["x"], BARE["y"]))]
ON_EARTH = {
    "proj": BARE.assign_attrs(proj_string="+proj=utm +zone=32 +datum=WGS84"),
    "mapping": BARE.assign(crs=((), 0, CRS.to_cf()), radar=((), 0, {"grid_mapping": "crs"})),
    "mesh": BARE.assign_coords(longitude=MESH[0], latitude=MESH[1]),
}
STORM = ON_EARTH["proj"]
LON, LAT = TO_DEGREES(601_200, 5_998_100)
# The first cell, half of the next, and half and a quarter of those below.
PATCH = box(599_500, 5_999_000, 601_000, 6_000_500)
SHARES = np.pad([[4, 2], [2, 1]], ((0, 2), (0, 3))) / 9


def in_degrees(outline):
    return shapely.transform(outline, lambda points: np.column_stack(TO_DEGREES(*points.T)))


def feature(outline, **properties):
    return {"type": "Feature", "properties": properties, "geometry": mapping(outline)}


def shares(geojson, storm=STORM):
    return over_catchments(geojson, storm).take(np.eye(20).reshape(4, 5, 4, 5))


@pytest.mark.parametrize("storm", ON_EARTH.values(), ids=ON_EARTH)
def test_degrees_find_their_place_however_the_storm_states_its_own(storm):
    table = pd.DataFrame({"name": ["weir"], "longitude": LON, "latitude": LAT})
    np.testing.assert_allclose(read_points(table, grid_of(storm)), [[601_200, 5_998_100]], 0, 1)
    np.testing.assert_allclose(shares(in_degrees(PATCH), storm)[..., 0], SHARES, atol=1e-3)


def test_holes_parts_and_names(tmp_path):
    holed = PATCH - box(599_750, 5_999_750, 600_250, 6_000_250)
    parts = holed | box(603_500, 5_996_500, 604_500, 5_997_500)
    features = [feature(in_degrees(parts), River_Name="Å", id=7), feature(in_degrees(PATCH))]
    path = tmp_path / "basins.geojson"
    path.write_text(json.dumps({"features": features}, ensure_ascii=False), "utf-8-sig")
    assert over_catchments(path, STORM).coords == {"catchment": ["Å", "2"]}
    expected = np.pad([[3, 2], [2, 1]], ((0, 2), (0, 3)))
    expected[3, 4] = 4
    np.testing.assert_allclose(shares(path)[..., 0], expected / 12, atol=1e-3)


def test_polygons_in_metres():
    stated = feature(PATCH) | {"crs": {"properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}}
    for found in (shares(stated), shares(feature(PATCH), BARE)):
        np.testing.assert_allclose(found[..., 0], SHARES, atol=1e-6)


@pytest.mark.parametrize(
    ("geojson", "storm", "cause"),
    [
        (in_degrees(PATCH), BARE, "names no projection"),
        (PATCH, STORM, "not in longitude and latitude"),
        (in_degrees(box(599_000, 5_999_000, 600_000, 6e6)), STORM, "50 % of .* outside"),
        (box(LAT, LON, LAT + 0.01, LON + 0.01), STORM, "longitude comes before latitude"),
        (shapely.Point(LON, LAT), STORM, "Point without area"),
        ({"type": "Feature", "geometry": None}, STORM, "no valid geometry"),
        ({"type": "Polygon", "coordinates": [[[1, 2]]]}, STORM, "no valid geometry"),
        ({"features": []}, STORM, "no features"),
        ({"features": [feature(PATCH, name="a")] * 2}, STORM, "more than one catchment"),
    ],
)
def test_bad_polygons_are_refused(geojson, storm, cause):
    with pytest.raises(rf.RainfieldError, match=cause):
        shares(geojson, storm)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,x,y\nSjö,601200,5998100\n", "utf-8"),
        ("Our places\r\n\r\nPoint;X (km);Y (km)\r\nSjö;601,2;5998,1\r\n", "utf-16"),
        (f"Lat\tLon\tPlace\n{LAT}\t{LON}\tSjö\n", "utf-8-sig"),
    ],
)
def test_points_as_spreadsheets_save_them(text, encoding, tmp_path):
    (tmp_path / "places.csv").write_bytes(text.encode(encoding))
    points = read_points(tmp_path / "places.csv", grid_of(STORM))
    np.testing.assert_allclose(points.loc[["Sjö"]], [[601_200, 5_998_100]], 0, 0.01)


def test_no_point_is_lost_silently(tmp_path):
    (tmp_path / "places.csv").write_text("name,x,y\na,−601200,−5998100\nb,,\n", "utf-8")
    with pytest.warns(rf.DataWarning, match="rows of 'b' were taken for remarks"):
        points = read_points(tmp_path / "places.csv", grid_of(BARE.assign(x=-BARE.x, y=-BARE.y)))
    assert points.to_dict("index") == {"a": {"x": -601_200, "y": -5_998_100}}


@pytest.mark.parametrize(
    ("text", "storm", "cause"),
    [
        ("name,x,y\na,601200,5998100\nb,1,2\n", STORM, r"outside the grid.*b \(x 1, y 2\)"),
        ("name,x,y\na,601200,5998100\nb,601200,\n", STORM, "b has no position"),
        ("name,x,y\na,601200,5998100\na,602200,5998100\n", STORM, "disagree"),
        ("name,height\na,3\n", STORM, "needs the columns name, x and y"),
        ("x,y\n601200,5998100\n", STORM, "needs the columns name, x and y"),
        (f"name,lon,lat\na,{LON},{LAT}\n", BARE, "names no projection"),
        ("", STORM, "is empty"),
    ],
)
def test_bad_points_are_refused(text, storm, cause, tmp_path):
    (tmp_path / "places.csv").write_text(text)
    with pytest.raises(rf.RainfieldError, match=cause):
        read_points(tmp_path / "places.csv", grid_of(storm))
