"""Other people's files, where they are at hand."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from click.testing import CliRunner

from tests import oracle
from xda.cli import main
from xda.io.opening import open_file

# File, variable, latitude, longitude, what else an observation needs, and a radius in km.
BACKGROUNDS = [
    (
        "ensembles/era5-levels-members.grib",
        "t",
        "latitude",
        "longitude",
        {"pressure": 700, "time": "2017-01-01 14:00"},
        900,
    ),
    (
        "ensembles/small_FC_167_mon_19601101.nc",
        "tas",
        "latitude",
        "longitude",
        {"time": "1960-11-20"},
        900,
    ),
    (
        "grids/A1B_north_america.nc",
        "air_temperature",
        "latitude",
        "longitude",
        {"time": "1990-02-30"},
        600,
    ),
    ("grids/orca2_votemper.nc", "votemper", "nav_lat", "nav_lon", {}, 700),
    ("grids/rotated_pole.nc", "air_pressure_at_sea_level", None, None, {}, 700),
    ("grids/toa_brightness_stereographic.nc", "data", "lat", "lon", {}, 200),
    ("grids/triangular_grid_ICON.nc", "S", "clat", "clon", {"depth": 20}, 600),
    ("grids/nc4uvt.nc", "T", "lat", "lon", {"pressure": 600}, 900),
    ("grids/mercator_sample.nc", "T2", "XLAT", "XLONG", {"time": "2005-08-28 12:00"}, 50),
    (
        "grids/mercator_sample.nc",
        "U",
        "XLAT_U",
        "XLONG_U",
        {"time": "2005-08-28 12:00", "bottom_top": 2},
        50,
    ),
    ("grids/Nordic_subset_day1.nc", "temp", "lat_rho", "lon_rho", {"depth": 5}, 20),
    ("cases/synop/forecast.nc", "t2m", "latitude", "longitude", {}, 300),
    (
        "cases/waves/ERA5_DutchCoast.nc",
        "swh",
        "latitude",
        "longitude",
        {"time": "2017-10-27 05:10"},
        150,
    ),
]


def positions(state, lat, lon):
    if lat is None:
        rotated = pyproj.CRS.from_cf(state["rotated_latitude_longitude"].attrs)
        y, x = xr.broadcast(state["grid_latitude"], state["grid_longitude"])
        east, north = pyproj.Transformer.from_crs(
            rotated, rotated.source_crs, always_xy=True
        ).transform(x, y)
        return y.copy(data=north), y.copy(data=east)
    north, east = (each.astype(float) for each in xr.broadcast(state[lat], state[lon]))
    return (np.rad2deg(north), np.rad2deg(east)) if lat == "clat" else (north, east)


def smooth(lat, lon):
    return np.sin(np.deg2rad(lat)) + np.cos(np.deg2rad(lat)) * np.cos(np.deg2rad(lon) - 1)


@pytest.mark.parametrize(
    ("path", "name", "lat", "lon", "more", "radius"),
    BACKGROUNDS,
    ids=lambda each: each if isinstance(each, str) else "",
)
@pytest.mark.filterwarnings("ignore:'lat_[uv]', 'lon_[uv]' hold one position")  # the ROMS file
def test_h_is_smooth_and_increments_stay_within_the_radius(
    real, path, name, lat, lon, more, radius
):
    state = open_file(real / path).load()
    north, east = positions(state, lat, lon)
    sites = np.column_stack(
        [each.isel(Time=0, missing_dims="ignore").values.ravel() for each in (north, east)]
    )
    random = np.random.default_rng(0)
    nearby = sites[random.choice(len(sites), 300)] + random.normal(0, radius / 1500, (300, 2))
    table = pd.DataFrame({"lat": nearby[:, 0], "lon": nearby[:, 1], name: 0.0} | more)
    field = smooth(north, east).broadcast_like(state[name]).transpose(*state[name].dims)
    actual = state.assign({name: state[name].copy(data=field.values)}).xda.observe(table).values
    actual, expected = actual.reshape(-1, 300)[0], smooth(table["lat"], table["lon"])
    assert np.isfinite(actual).mean() > 0.5
    # Bilinear error is second order in the cell, but first order beside a mask.
    assert np.nanmedian(np.abs(actual - expected)) < (radius / 6371) ** 2 / 20
    assert np.nanmax(np.abs(actual - expected)) < radius / 6371 / 2

    values = state.xda.observe(table).values.reshape(-1, 300).mean(axis=0)
    one = table.assign(**{name: values + 1}).dropna()[:1]
    method = "letkf" if path.startswith("ensembles") else "cressman"
    analysis = state.xda.analyze(one, method, radius=radius, obs_error=0.1)
    changed = abs(analysis[name] - state[name]) > 0
    changed = changed.any([dim for dim in changed.dims if dim not in north.dims]).transpose(
        *north.dims
    )
    distance = oracle.chord(
        np.column_stack([north.values.ravel(), east.values.ravel()]), one[["lat", "lon"]].values
    )
    assert changed.any()
    assert distance[changed.values.ravel()].max() < radius


def test_synop_stations_are_predicted_as_known(real):
    forecast = open_file(real / "cases/synop/forecast.nc").load()
    stations = pd.read_csv(real / "cases/synop/stations.csv").dropna(subset="t2m")
    options = {"length_scale": "100 km", "background_error": 1.5, "obs_error": 2}
    result = forecast.xda.cross_validate(
        stations, "oi", folds=np.arange(len(stations)) % 5, **options
    )
    misfits = [
        float(np.sqrt(((result["value"] - result[key]) ** 2).mean()))
        for key in ("background", "analysis")
    ]
    assert misfits == [pytest.approx(2.44, abs=0.01), pytest.approx(2.13, abs=0.03)]


@pytest.mark.parametrize(
    ("background", "table", "flags", "words"),
    [
        ("synop/forecast.nc", "synop/stations.csv", "", "t2m: 2.44"),
        (
            "waves/ERA5_DutchCoast.nc",
            "waves/altimetry_NorthSea_20171027.csv",
            "--rename significant_wave_height=swh",
            "swh: 0.44",
        ),
    ],
)
def test_the_cases_run_from_the_command_line(real, tmp_path, background, table, flags, words):
    files = [
        real / "cases" / background,
        "--obs",
        real / "cases" / table,
        "-o",
        tmp_path / "out.nc",
    ]
    flags += " --method oi --length-scale 100km --background-error 1.5 --obs-error 2"
    result = CliRunner().invoke(main, ["analyze", *map(str, files), *flags.split()])
    assert result.exit_code == 0, result.output
    assert words in result.output


def test_fvcom_has_its_known_temperature(real):
    state = open_file(real / "grids/tri_grid_example-FVCOM.nc")
    node, element = state.isel(node=510, time=0), state.isel(nele=400, time=0)
    table = pd.DataFrame(
        {
            "lat": [node["lat"].item(), element["latc"].item()],
            "lon": [node["lon"].item(), element["lonc"].item()],
            "depth": [5.0, 0.0],
            "time": node["time"].values,
            "variable": ["temp", "u"],
            "value": 0.0,
        }
    )
    temperature, current = state.xda.observe(table).values
    assert temperature == pytest.approx(14.93, abs=0.005)
    assert element["u"].min() <= current <= element["u"].max()


def test_nemo_has_its_known_temperature_beside_land(real):
    state = open_file(real / "grids/GYRE_1y_00010101_00011230_grid_T.nc")
    coast = state.isel(y=10, x=[0, 1], deptht=0)
    position = {name: [coast[f"nav_{name}"].mean().item()] for name in ("lat", "lon")}
    table = pd.DataFrame(position | {"depth": coast["deptht"].item(), "toce": 0.0})
    assert state.xda.observe(table).item() == pytest.approx(25.01, abs=0.005)


def test_cmaq_has_its_known_ozone(real):
    table = pd.DataFrame({"lat": [37.118], "lon": -86.982, "time": "2001-07-01 01:00", "O3": 0.0})
    actual = open_file(real / "grids/ozone_lcc.ncf").xda.observe(table).item()
    assert actual == pytest.approx(60.76, abs=0.02)
