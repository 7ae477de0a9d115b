"""Rebuild the guides' real data: `python -m data.build guides FOLDER`.

FOLDER holds the unpacked packages that README.md names, at any depth.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

HERE = Path(__file__).parent
SOUTH, NORTH, WEST, EAST = 33, 49, -125, -102


def read(folder: Path, name: str) -> xr.Dataset:
    found = sorted(folder.rglob(name))
    if not found:
        raise SystemExit(f"{folder}: found no {name}")
    return xr.load_dataset(found[0], engine="netcdf4")


def terrain(folder: Path) -> xr.Dataset:
    """pvlib stores steps of 28 m from -450 m, north to south, and 255 where it has no height."""
    steps = read(folder, "Altitude.h5")["Altitude"].values
    height = np.where(steps == 255, 0, steps.astype(np.int16) * 28 - 450).clip(0)
    lat, lon = 90 - (np.arange(2160) + 0.5) / 12, (np.arange(4320) + 0.5) / 12 - 180
    attributes = {"standard_name": "surface_altitude", "units": "m"}
    world = xr.Dataset(
        {"orography": (("lat", "lon"), height.astype(np.float32), attributes)},
        {"lat": ("lat", lat, {"units": "degrees_north"})},
        {"source": "Mapzen terrain tiles, from the package pvlib 0.16.1; see README.md"},
    ).assign_coords(lon=("lon", lon, {"units": "degrees_east"}))
    return world.sel(lat=slice(NORTH, SOUTH), lon=slice(WEST, EAST)).sortby("lat")


def stations(folder: Path, grid: xr.Dataset) -> pd.DataFrame:
    """Each station's last report in the file, with no check of its value."""
    reports = read(folder, "95031821_sao.cdf")[["id", "lat", "lon", "elev", "T"]].to_dataframe()
    reports["id"] = reports["id"].str.decode("ascii").str.strip()
    for axis in ("lat", "lon"):
        reports = reports[reports[axis].between(grid[axis].min().item(), grid[axis].max().item())]
    reports = reports.dropna(subset="T").drop_duplicates("id", keep="last").sort_values("id")
    return reports.rename(columns={"id": "station", "elev": "elevation", "T": "t2m (degC)"})


def radar(folder: Path) -> xr.Dataset:
    scans = read(folder, "openmrg_rad.nc")
    attributes = {
        "standard_name": "lwe_thickness_of_precipitation_amount",
        "long_name": "rain in 31 periods of five minutes, 25 July 2015, 12:30 to 15:00 UTC",
        "units": "mm",
    }
    total = scans["rainfall_amount"].sum("time", skipna=False).values.astype(np.float32)
    return xr.Dataset(
        {"rain": (("y", "x"), total, attributes)},
        {
            "lat": (("y", "x"), scans["latitudes"].values, {"units": "degrees_north"}),
            "lon": (("y", "x"), scans["longitudes"].values, {"units": "degrees_east"}),
        },
        {name: scans.attrs[name] for name in ("title", "source", "license", "doi")},
    )


def gauges(folder: Path) -> pd.DataFrame:
    tables = [
        read(folder, f"openmrg_{owner}_gauge.nc")["rainfall_amount"]
        .sum("time", skipna=False)
        .to_dataframe("rain")
        for owner in ("municp", "smhi")
    ]
    table = pd.concat(tables).rename(columns={"location": "station"})
    return table[["station", "lat", "lon", "rain"]]


def pacific(folder: Path) -> xr.Dataset:
    """Three years of months to serve as members, and a later month to serve as the truth."""
    field = read(folder, "ostia_monthly.nc")["surface_temperature"].reset_coords(drop=True)
    field = field.sel(longitude=slice(140, 285)).isel(time=[*range(36), 44]).drop_encoding()
    field.attrs = {"standard_name": "sea_surface_temperature", "units": "K"}
    credit = {
        "source": "OSTIA monthly means, from the package iris-sample-data 2.5.2",
        "license": "UK Open Government Licence. © British Crown copyright, 2018",
    }
    return xr.Dataset({"sst": field}, attrs=credit)


def build(folder: Path) -> None:
    ground = terrain(folder)
    for dataset, name in ((ground, "western_us_terrain"), (radar(folder), "gothenburg_radar")):
        packing = {each: {"zlib": True, "complevel": 9} for each in dataset.variables}
        dataset.to_netcdf(HERE / f"{name}.nc", encoding=packing)
    hundredths = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 300, "_FillValue": -32768}
    packing = {"sst": hundredths | {"zlib": True, "complevel": 9, "shuffle": True}}
    pacific(folder).to_netcdf(HERE / "pacific_sst.nc", encoding=packing)
    options = {"index": False, "float_format": "%.6g"}
    stations(folder, ground).round(2).to_csv(HERE / "western_us_stations.csv", **options)
    gauges(folder).to_csv(HERE / "gothenburg_gauges.csv", **options)
