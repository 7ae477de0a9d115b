"""Speed and direction become components. A wind from the west has a positive eastward part."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

PLACE = {"lat": 50.0, "lon": 10.0}
EVEN = {"length_scale": "100 km", "background_error": 10.0}


def background(quantity="wind", names="uv"):
    return xr.Dataset(
        {
            name: (
                ("lat", "lon"),
                np.zeros((2, 2)),
                {"standard_name": f"{part}_{quantity}", "units": "m/s"},
            )
            for name, part in zip(names, ("eastward", "northward"), strict=True)
        },
        {"lat": [50.0, 51], "lon": [10.0, 11]},
    )


def fit(obs, state=None, **options):
    obs = pd.DataFrame(PLACE | obs) if isinstance(obs, dict) else obs
    state = background() if state is None else state
    return state.xda.assimilate(obs, "oi", **EVEN | options)["observations"].to_dataset()


@pytest.mark.parametrize(
    "names",
    [("wind_speed", "wind_from_direction"), ("WSPD", "WDIR"), ("ff", "dd"), ("speed", "direction")],
)
def test_a_wind_comes_from_its_direction(names):
    got = fit(dict(zip(names, ([5.0, 2, 4], [270.0, 360, 30]), strict=True)), obs_error=1)
    assert got["variable"].values.tolist() == ["u", "v"] * 3
    np.testing.assert_allclose(got["value"], [5, 0, 0, -2, -2, -(12**0.5)], atol=1e-12)


def test_a_current_goes_to_its_direction():
    obs = {"current_speed (cm/s)": [50.0], "current_direction": 90.0}
    got = fit(obs, background("sea_water_velocity"), obs_error=0.1)
    np.testing.assert_allclose(got["value"], [0.5, 0], atol=1e-12)


def test_errors_are_along_and_across_the_flow():
    obs = {"wind_speed (km/h)": [36.0], "wind_direction": 270.0}
    expected = [1, np.hypot(10, 1) * np.deg2rad(20)]
    stated = fit(obs | {"wind_speed_error": 3.6, "wind_direction_error": 20.0})
    np.testing.assert_allclose(stated["error"], expected)
    given = fit(obs, obs_error={"wind_speed": 1, "wind_direction": 20})
    np.testing.assert_allclose(given["error"], expected)
    np.testing.assert_allclose(fit(obs | {"error": 3.6})["error"], 1)


def test_a_calm_counts_and_a_variable_wind_does_not():
    obs = {"name": [*"abcd"], "wind_speed": [0, 3, 2, 4], "wind_dir": [np.nan, np.nan, 990, 90]}
    with pytest.warns(xda.XdaWarning, match="4 missing value"):
        got = fit(obs, obs_error=1)
    assert got["name"].values.tolist() == [*"aabbccdd"]
    np.testing.assert_allclose(got["value"], [0, 0, *[np.nan] * 4, -4, 0], atol=1e-12)


def test_a_long_table_is_paired_by_place():
    names = ["wind_speed", "wind_speed", "wind_from_direction", "wind_from_direction"]
    got = fit({"lat": [50, 51, 51, 50], "variable": names, "value": [1, 2, 180, 270]}, obs_error=1)
    np.testing.assert_allclose(got["value"], [1, 0, 2, 0], atol=1e-12)
    assert got["variable"].values.tolist() == [*"uuvv"]


def test_a_wind_is_not_counted_twice():
    got = fit({"u": [1.0], "v": 0.0, "wind_speed": 1.0, "wind_direction": 270.0}, obs_error=1)
    assert got["variable"].values.tolist() == ["u", "v"]


def test_of_several_vectors_the_position_or_the_name_chooses():
    aloft = background().expand_dims(pressure=[1000.0, 500.0])
    state = xr.merge([aloft, background(names=("u10", "v10"))])
    wind = {"wind_speed": [1.0, 2], "wind_direction": 90.0}
    got = fit(wind | {"pressure": [np.nan, 700]}, state, obs_error=1)
    assert got["variable"].values.tolist() == ["u10", "v10", "u", "v"]
    state = xr.merge([state, background(names=("u100", "v100"))])
    with pytest.raises(xda.XdaError, match="u10_speed"):
        fit(wind, state, obs_error=1)
    got = fit({"u100_speed": [2.0], "u100_direction": 90.0}, state, obs_error=1)
    assert got["variable"].values.tolist() == ["u100", "v100"]
    np.testing.assert_allclose(got["value"], [-2, 0], atol=1e-12)


def test_a_table_that_was_read_first_gives_the_same():
    wind = PLACE | {"windSpeedAt10M": [1.0, 2], "windDirectionAt10M": 270.0, "lat": [50, 51]}
    table = pd.DataFrame(wind | {"u": [1.0, np.nan], "v": [0.0, np.nan]})
    got = fit(xda.read_observations(table), obs_error=1)
    np.testing.assert_allclose(got["value"][got["used"]], [1, 0, 2, 0], atol=1e-12)


def test_a_point_of_the_compass_is_a_direction():
    got = fit({"wind_speed": [3.0], "wind_direction": "NW"}, obs_error=1)
    np.testing.assert_allclose(got["value"], [3 / 2**0.5, -3 / 2**0.5])
