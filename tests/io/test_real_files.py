"""Other people's files, against readings that share no code with the package."""

import csv
from datetime import datetime, timedelta

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xda import XdaError, XdaWarning, read_observations
from xda.io import collect_observations
from xda.io.request import Expected


def rows_of(found, variable):
    return found.isel(obs=(found["variable"] == variable).values & found.value.notnull().values)


def assert_times(found, expected):
    assert np.abs(found.time.values - np.array(expected, "M8[us]")).max() < np.timedelta64(1, "ms")


@pytest.mark.parametrize(
    ("path", "name", "lat", "lon", "time", "pattern"),
    [
        ("cases/synop/stations.csv", "t2m", "latitude", "longitude", "time", "%Y-%m-%dT%H:%MZ"),
        (
            "cases/waves/altimetry_NorthSea_20171027.csv",
            *("significant_wave_height", "lat", "lon", "date", "%Y-%m-%d %H:%M:%S"),
        ),
        (
            "observations/2020100106_metars.csv",
            *("Temp", "Latitude", "Longitude", "DateString", "%Y_%m_%d_%H_%M"),
        ),
    ],
)
def test_tables(real, path, name, lat, lon, time, pattern):
    with (real / path).open() as file:
        rows = [row for row in csv.DictReader(file) if row[name].strip()]
    flags = {"QcFlag": []} if "metars" in path else None
    found = rows_of(read_observations(real / path, reject=flags), name)
    expected = [[float(row[each]) for each in (name, lat, lon)] for row in rows]
    assert_allclose(np.c_[found.value, found.lat, found.lon], expected, rtol=1e-14)
    assert_times(found, [datetime.strptime(row[time], pattern) for row in rows])


def test_the_table_without_a_position(real):
    path = real / "observations/observations_current.csv"
    with pytest.raises(XdaError, match="no position"):
        read_observations(path)
    name = "dry_bulb_temperature_at_2_meter_above_ground"
    found = collect_observations(path, Expected({name: ""}), needs_position=False)
    rows = [line.split(";") for line in path.read_text().splitlines()[3:]]
    assert_array_equal(found.value, [float(row[9].replace(",", ".")) for row in rows])
    assert_times(found, [datetime.strptime(row[0] + row[1], "%d.%m.%y%H:%M") for row in rows])
    assert set(found["units"].values) == {"Grad C"}


@pytest.mark.parametrize("name", ["TEMP", "PSAL"])
def test_argo(real, name):
    path = real / "observations/5900865_prof.nc"
    found = rows_of(read_observations(path), name)
    xr.testing.assert_equal(
        found.value, rows_of(read_observations(xr.load_dataset(path)), name).value
    )
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        assert set(file["DATA_MODE"][:]) == {b"D"}
        where = np.nonzero(file[f"{name}_ADJUSTED"][:] != 99999)
        assert_array_equal(found.value, file[f"{name}_ADJUSTED"][:][where])
        assert_array_equal(found.error, file[f"{name}_ADJUSTED_ERROR"][:][where])
        assert_array_equal(found.pressure, file["PRES_ADJUSTED"][:][where])
        assert_array_equal(found.lon, file["LONGITUDE"][:][where[0]])
        assert_times(
            found, [datetime(1950, 1, 1) + timedelta(d) for d in file["JULD"][:][where[0]]]
        )


@pytest.mark.parametrize("name", ["salinity", "waterTemperature"])
def test_ioda(real, name):
    path = real / "observations/wod.ncei_insitu.20090605.T000000Z.iodav3.nc"
    found = rows_of(read_observations(path), name)
    with netCDF4.Dataset(path) as file:
        where = ~file[f"ObsValue/{name}"][:].mask
        pairs = {"value": f"ObsValue/{name}", "error": f"ObsError/{name}"}
        for ours, theirs in (
            pairs | {"lat": "MetaData/latitude", "depth": "MetaData/depth"}
        ).items():
            assert_array_equal(found[ours], file[theirs][:].filled(np.nan)[where])
        assert_times(found, file["MetaData/dateTime"][:].data[where].astype("M8[s]"))


def test_dart(real):
    path = real / "observations/obs_seq.final.1000"
    lines = [line.strip() for line in path.read_text().splitlines()]
    marks = [number for number, line in enumerate(lines) if line == "obdef"]
    places = np.array([lines[mark + 2].split() for mark in marks], dtype=float)
    found = read_observations(path)
    assert_array_equal(found.value, [float(lines[mark - 168]) for mark in marks])
    assert_allclose(found.error**2, [float(lines[mark + 6]) for mark in marks])
    assert_allclose(np.c_[found.lon, found.lat], places[:, :2] * 180 / np.pi)
    assert_array_equal(found.pressure, np.where(places[:, 3] == 2, places[:, 2], np.nan))
    clocks = [map(int, lines[mark + 5].split()) for mark in marks]
    assert_times(found, [datetime(1601, 1, 1) + timedelta(day, second) for second, day in clocks])


def test_padded_profiles(real):
    path = real / "observations/full.nc"
    found = rows_of(read_observations(path), "temperature")
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        values = file["temperature"][:]
        profile, level = np.nonzero(values > -9999)
        assert_array_equal(found.value, values[profile, level])
        assert_array_equal(
            [found.depth, found.lat], [file["z"][:][level], file["latitude"][:][profile]]
        )
        assert_times(found, file["time"][:][profile].astype("M8[s]"))


def test_a_series_with_a_scalar_position(real):
    path = real / "observations/tt.nc"
    found = rows_of(read_observations(path), "pH")
    with netCDF4.Dataset(path) as file:
        assert_array_equal(found.value, file["pH"][:])
        assert_times(found, [datetime(1970, 1, 1) + timedelta(seconds=s) for s in file["time"][:]])
    assert_array_equal(np.c_[found.lat, found.lon, found.depth], [[44, -124, 7]] * 24)


def test_every_result_can_be_saved_and_read_again(real, tmp_path):
    for path in sorted((real / "observations").iterdir()):
        if path.suffix != ".csv":
            found = read_observations(path).isel(obs=slice(300))
            found.to_netcdf(tmp_path / "saved.nc")
            xr.testing.assert_identical(read_observations(tmp_path / "saved.nc"), found)


def valid(found, variable):
    found = rows_of(found, variable)
    return found.isel(obs=~found.rejected.values)


def test_isd(real):
    with pytest.warns(XdaWarning, match="suspect"):
        found = valid(read_observations(real / "providers/00702699999.csv", variables="TMP"), "TMP")
    assert (found.sizes["obs"], found.value[0], found.value.mean().round(2)) == (6840, 2, 20.23)


def test_bottles(real):
    found = rows_of(read_observations(real / "providers/33RR20080204_mini_hy1.csv"), "OXYGEN")
    assert found.pressure[0] == 9.2 and "depth" not in found
    assert sorted(found.value.values[found.rejected.values]) == [170.2, 191.1]


def test_ghrsst(real):
    path = real / "providers/SS_MODIS_A-JPL-L2P-v2014.0.nc"
    found = rows_of(read_observations(path), "sea_surface_temperature")
    delay = found.time.max() - xr.load_dataset(path, decode_timedelta=False).time[0]
    assert (found.sizes["obs"], delay) == (8427, np.timedelta64(177, "s"))
    found = valid(found, "sea_surface_temperature")
    assert (found.sizes["obs"], found.value.mean().round(2)) == (7999, 295.14)


def test_copernicus(real):
    found = valid(read_observations(real / "providers/AR_TS_MO_Draugen_20230821.nc"), "VAVH")
    means = [found[name].mean().round(3).item() for name in ("value", "lat", "lon")]
    assert (found.sizes["obs"], means) == (42, [0.763, 64.352, 7.779])


def test_synop_in_bufr(real):
    pytest.importorskip("eccodes")
    found = rows_of(read_observations(real / "providers/syn_new.bufr"), "airTemperature")
    assert list(found.value.values) == [300.45, 269.25, 276.35]
    assert (found.lat[1].round(3), found.lon[1].round(3)) == (49.777, 17.542)
    assert_times(found, ["2020-03-15"] * 3)
