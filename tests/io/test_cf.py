"""The layouts of CF's appendix H, and datasets that follow no convention."""

import cftime
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xda import XdaError, read_observations
from xda.io import collect_observations
from xda.io.request import Expected

nan = np.nan
HOURS = {"units": "hours since 2020-01-01", "standard_name": "time"}
DOWN = {"units": "m", "positive": "down", "axis": "Z"}
STATIONS = {
    "phi": ("station", [10.0, 20.0], {"units": "degrees_north"}),
    "lam": ("station", [1.0, 2.0], {"standard_name": "longitude"}),
    "name": ("station", np.array([b"01", b"02"]), {"cf_role": "timeseries_id"}),
    "alt": ("station", [5.0, 6.0], {"standard_name": "altitude", "positive": "up", "units": "m"}),
}
SAMPLES = {"when": ("obs", [0, 1, 0], HOURS), "u": ("obs", [1.0, 2.0, 3.0], {"units": "m/s"})}
SERIES = {
    "orthogonal": {
        "when": ("when", [0, 1], HOURS),
        "u": (("station", "when"), [[1, 2], [3, nan]], {"units": "m/s"}),
    },
    "incomplete": {
        "when": (("station", "obs"), [[0, 1], [0, nan]], HOURS),
        "u": (("station", "obs"), [[1, 2], [3, -1]], {"units": "m/s", "_FillValue": -1}),
    },
    "contiguous": {**SAMPLES, "row_size": ("station", [2, 1], {"sample_dimension": "obs"})},
    "indexed": {**SAMPLES, "which": ("obs", [0, 0, 1], {"instance_dimension": "station"})},
}


@pytest.mark.parametrize("layout", SERIES)
@pytest.mark.parametrize("route", ["memory", "NETCDF3_CLASSIC", "NETCDF4", "opened"])
def test_time_series(tmp_path, layout, route):
    source = xr.Dataset({**STATIONS, **SERIES[layout]}, attrs={"featureType": "timeSeries"})
    if route != "memory":
        source.to_netcdf(tmp_path / "a.dat", format=route.replace("opened", "NETCDF4"))
        source = xr.load_dataset(tmp_path / "a.dat") if route == "opened" else tmp_path / "a.dat"
    found = read_observations(source)
    assert_array_equal([found.value, found.lat, found.lon], [[1, 2, 3], [10, 10, 20], [1, 1, 2]])
    assert list(found.time.dt.hour.values) == [0, 1, 0]
    assert list(found["name"].values) == ["01", "01", "02"]
    assert set(found["units"].values) == {"m/s"}
    assert "height" not in found


def test_ragged_series_of_profiles():
    profiles = {
        "time": ("profile", [0, 1, 2], HOURS),
        "which": ("profile", [1, 0, 1], {"instance_dimension": "station"}),
        "row_size": ("profile", [2, 0, 1], {"sample_dimension": "obs"}),
        "z": ("obs", [5.0, 10, 7, nan], DOWN),
        "temp": ("obs", [1.0, 2, 3, nan]),
    }
    found = read_observations(xr.Dataset({**STATIONS, **profiles}), variables="temp")
    assert_array_equal([found.depth, found.lat], [[5, 10, 7], [20, 20, 20]])
    assert list(found.time.dt.hour.values) == [0, 0, 2]


def test_ragged_variables_that_some_profiles_lack():
    casts = {
        "z_size": ("station", [2, 1], {"sample_dimension": "z_obs"}),
        "s_size": ("station", [0, 1], {"sample_dimension": "s_obs"}),
        "z": ("z_obs", [5.0, 10, 7], DOWN),
        "salt": ("s_obs", [35.0]),
    }
    found = read_observations(xr.Dataset({**STATIONS, **casts}), variables="salt").dropna(
        "obs", subset=["value"]
    )
    assert [found[name].item() for name in ("value", "depth", "lat")] == [35, 7, 20]


def test_counts_that_no_longer_fit_are_refused():
    with pytest.raises(XdaError, match="counts more samples"):
        read_observations(xr.Dataset({**STATIONS, **SERIES["contiguous"]}).isel(obs=[0]))


def profiles():
    variables = {
        "temp": (("station", "z"), [[1, 2], [3, nan]], {"standard_name": "sea_water_temperature"}),
        "pressure": (("station", "z"), [[5.1, 10.2], [5.1, nan]], {"units": "dbar"}),
        "haul": ("station", [7, 8]),
        "spectrum": (("station", "z", "band"), np.ones((2, 2, 3))),
    }
    coordinates = {"z": ("z", [5.0, 10.0], DOWN)}
    return xr.Dataset({**STATIONS, **variables}, coordinates, {"featureType": "profile"}).drop_vars(
        "alt"
    )


def test_padded_profiles():
    found = read_observations(profiles())
    assert list(found["variable"].values) == ["temp", "pressure"] * 3
    assert_array_equal([found.depth[::2], found.haul[::2]], [[5, 10, 5], [7, 7, 8]])
    expected = Expected({"thetao": "sea_water_temperature"}, {"p": "pressure"})
    found = collect_observations(profiles(), expected)
    assert_array_equal([found.value, found.pressure], [[1, 2, 3], [5.1, 10.2, 5.1]])


def test_a_deep_profile_is_not_matched_to_a_background_without_levels():
    surface = Expected({"sst": "sea_water_temperature"}, {"lat": "lat", "lon": "lon"})
    assert collect_observations(profiles(), surface).sizes["obs"] == 3
    with pytest.raises(XdaError, match="rename="):
        collect_observations(profiles().assign_coords(z=("z", [5, 500], DOWN)), surface)


def test_variables_with_different_dimensions_are_not_repeated():
    found = read_observations(profiles(), variables=["temp", "haul"])
    assert_array_equal([found.value, found.depth], [[1, 2, 3, 7, 8], [5, 10, 5, nan, nan]])


def test_one_station_with_a_scalar_position_and_a_measured_pressure():
    variables = {
        "lat": 1.0,
        "lon": 2.0,
        "air_pressure": ("time", [1000.0, 990]),
        "u": ("time", [1, 2]),
    }
    time = ("time", [0, 29], {"units": "days since 1990-02-01", "calendar": "360_day"})
    found = read_observations(xr.Dataset(variables, {"time": time}, {"featureType": "timeSeries"}))
    assert_array_equal([found.value, found.lat], [[1000, 1, 990, 2], [1] * 4])
    assert found.time.values[-1] == cftime.Datetime360Day(1990, 2, 30)


def test_a_variable_on_other_points_does_not_borrow_positions():
    source = xr.Dataset(
        {name: ("a", [1.0, 2]) for name in ("lat", "lon", "h")} | {"u": ("b", [5, 6])}
    )
    assert list(read_observations(source).value.values) == [1, 2]
    with pytest.raises(XdaError, match="its own positions"):
        read_observations(source, variables="u")


def test_a_buoy_whose_position_has_dimensions_of_length_one():
    found = read_observations(
        xr.Dataset({"u": ("time", [5, 6])}, {"lat": [1], "lon": [2], "depth": [3], "time": [0, 1]})
    )
    assert_array_equal([found.value, found.lat, found.depth], [[5, 6], [1, 1], [3, 3]])


def test_errors_flags_and_valid_ranges():
    flags = {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"}
    source = xr.Dataset(
        {
            "Latitude": ("n", np.radians([30, 30, 30]), {"units": "radians"}),
            "Longitude": ("n", [1, 2, 3]),
            "h": (
                "n",
                [1.0, 2, 50],
                {"units": "m", "ancillary_variables": "e f", "valid_max": 9.0},
            ),
            "e": ("n", [10.0] * 3, {"units": "cm", "standard_name": "wave_height standard_error"}),
            "f": ("n", [1, 4, 1], flags),
        }
    )
    found = read_observations(source)
    assert found.lat.values == pytest.approx([30] * 3)
    assert found.error.values == pytest.approx([0.1] * 3)
    assert list(found.rejected.values) == [False, True, True]


def test_a_gridded_product_gives_its_filled_cells():
    coordinates = {"lat": [10, 20], "lon": [1, 2], "time": np.datetime64("2020-01-01", "ns")}
    field = xr.DataArray([[1, nan], [-999, 4]], coordinates, ("lat", "lon"), name="sst")
    found = read_observations(field.chunk())
    assert_array_equal([found.value, found.lat, found.lon], [[1, 4], [10, 20], [1, 2]])
    found = collect_observations(xr.DataArray([[nan, 5.0]], dims=("y", "x")), Expected({"h": ""}))
    assert [found[name].item() for name in ("variable", "value", "x", "y")] == ["h", 5, 1, 0]


def test_a_product_known_only_by_its_grid_mapping():
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    source = xr.Dataset(
        {
            "u": (("rlat", "rlon"), [[1.0], [2.0]], {"grid_mapping": "pole"}),
            "pole": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}),
        },
        {
            "rlat": ("rlat", [0, 5], {"standard_name": "grid_latitude", "units": "degrees"}),
            "rlon": ("rlon", [0], {"standard_name": "grid_longitude", "units": "degrees"}),
        },
    )
    found = read_observations(source)
    assert np.r_[found.lat, found.lon] == pytest.approx([50, 55, 10, 10])
