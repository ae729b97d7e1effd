"""Small files in the formats of radar services, written from their specifications."""

import struct

import h5py
import numpy as np


def rate(dbz, a=200, b=1.6):
    return (10 ** (np.asarray(dbz) / 10) / a) ** (1 / b)


def write_radolan(path, product, stored, minutes, precision, time="201200"):
    """A composite of 900 x 900 cells on 20 June 2021 that begins, in the south-west, with these."""
    grid = np.zeros(900 * 900, "<u1" if product == "RX" else "<u2")
    grid[: len(stored)] = stored
    tail = f"VS 3SW   2.28.1PR {precision}INT{minutes:4}GP 900x 900MS  5<boo>\x03"
    head = f"{product}{time}100000621BY"
    path.write_bytes(
        f"{head}{len(head + tail) + 7 + grid.nbytes:7}{tail}".encode() + grid.tobytes()
    )
    return path


def write_knmi(path, stored, quantity, formula, missing, outside):
    """An image of 1 km cells that ends at 12:05 on 20 June 2021."""
    projection = "+proj=stere +lat_0=90 +lon_0=0 +lat_ts=60 +a=6378.137 +b=6356.752 +x_0=0 +y_0=0"
    groups = {
        "overview": {
            "product_datetime_start": "20-JUN-2021;12:00:00.000",
            "product_datetime_end": "20-JUN-2021;12:05:00.000",
        },
        "geographic": {"geo_column_offset": 300.0, "geo_row_offset": 4000.0}
        | {"geo_pixel_size_x": 1.0, "geo_pixel_size_y": -1.0, "geo_dim_pixel": "KM,KM"},
        "geographic/map_projection": {"projection_proj4_params": projection},
        "image1": {"image_geo_parameter": quantity},
        "image1/calibration": {
            "calibration_formulas": formula,
            "calibration_missing_data": missing,
            "calibration_out_of_image": outside,
        },
    }
    with h5py.File(path, "w") as file:
        for name, attrs in groups.items():
            for key, value in attrs.items():
                file.require_group(name).attrs[key] = np.array(
                    [value], "S" * isinstance(value, str) or None
                )
        file["image1/image_data"] = stored
    return path


def write_nexrad(path, seconds, cuts):
    """A Level II volume of type 31 messages, so long after noon on 20 June 2021.

    A cut is (elevation, moment, stored bytes as (ray, gate)), with gates of 1 km.
    """
    day = 18_799
    parts = [struct.pack(">9s3sII4s", b"AR2V0006.", b"001", day, 0, b"KTST"), bytes(134 * 2432)]
    site = b"RVOL" + struct.pack(">HBBffhH5fH2x", 44, 1, 0, 35.0, -97.0, 300, 20, *[0] * 5, 12)
    others = [site, b"RELV" + struct.pack(">Hhf", 12, 0, 0), b"RRAD" + struct.pack(">H14x", 20)]
    for number, (elevation, moment, stored) in enumerate(cuts):
        for ray, gates in enumerate(stored):
            about = struct.pack(">IHhhhhBBff", 0, gates.size, 500, 1000, 0, 0, 0, 8, 2, 66)
            blocks = [*others, b"D" + moment + about + gates.tobytes()]
            starts = 72 + np.cumsum([0, *map(len, blocks[:-1])])
            status = 0 if ray == 0 else 2 if ray == len(stored) - 1 else 1
            clock = 1000 * (43_200 + seconds + 20 * number) + 50 * ray
            body = struct.pack(
                ">4sIHHfBBHBBBBfBbH10I",
                *(b"KTST", clock, day, ray + 1, (ray + 0.5) * 360 / len(stored), 0, 0, 0, 2),
                *(status, number + 1, 1, elevation, 0, 0, 4, *starts, *[0] * 6),
            ) + b"".join(blocks)
            header = struct.pack(">HBBHHIHH", 8 + len(body) // 2, 0, 31, 0, day, clock, 1, 1)
            parts.append(bytes(12) + header + body)
    path.write_bytes(b"".join(parts))
    return path


def write_raster(path, bands, transform, crs, driver="GTiff", tags=(), labels=(), **profile):
    """Bands (band, y, x) as GeoTIFF or GRIB."""
    import rasterio

    count, height, width = bands.shape
    place = {"transform": rasterio.Affine(*transform), "crs": crs}
    with rasterio.open(
        path, "w", driver, width, height, count, dtype=bands.dtype, **place, **profile
    ) as raster:
        raster.write(bands)
        raster.update_tags(**dict(tags))
        for number, label in enumerate(labels, 1):
            raster.set_band_description(number, label)
    return path
