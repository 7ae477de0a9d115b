"""Observations are brought to the units of the background, by what the quantity is."""

import numpy as np
import pytest
import xarray as xr

import xda

EVEN = {"length_scale": 1, "background_error": 1.0}


def converted(name, held, value, observed):
    background = xr.Dataset({name: ("x", [1.0, 1.0], held)}, {"x": [0, 1]})
    obs = xr.Dataset(
        {name: ("row", [value], observed), "error": ("row", [value]), "x": ("row", [0.0])}
    )
    fit = background.xda.assimilate(obs, "oi", **EVEN)["observations"]
    return fit["value"].item(), fit["error"].item()


@pytest.mark.parametrize(
    ("name", "held", "observed"),
    [
        ("t", {"standard_name": "air_temperature_anomaly"}, {}),
        ("t", {}, {"standard_name": "surface_temperature_anomaly"}),
        ("t", {"standard_name": "dew_point_depression"}, {}),
        ("t", {"long_name": "Monthly SST Anomalies"}, {}),
        ("t", {"units_metadata": "temperature: difference"}, {}),
        ("t", {"cell_methods": "time: standard_deviation"}, {}),
        ("sst_anom", {}, {}),
    ],
)
def test_a_difference_converts_without_an_offset(name, held, observed):
    got = converted(name, held | {"units": "K"}, 1.8, observed | {"units": "degF"})
    assert got == pytest.approx((1, 1))


def test_a_temperature_that_is_said_to_be_on_its_scale_keeps_the_offset():
    held = {"long_name": "climate plus anomaly", "units_metadata": "temperature: on_scale"}
    got = converted("t", held | {"units": "degC"}, 274.15, {"units": "K"})
    assert got[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("meaning", "held", "observed", "value"),
    [
        ("precipitation_amount", "kg m-2", "mm", 1),
        ("", "kg m**-2", "tenths of mm", 10),
        ("precipitation_amount", "kg/m2", "in", 1 / 25.4),
        ("precipitation_flux", "kg m-2 s-1", "mm/h", 3600),
        ("lwe_thickness_of_precipitation_amount", "m", "kg m-2", 1000),
        ("surface_snow_amount", "kg m-2", "m of water equivalent", 1e-3),
        ("water_volume_transport_in_river_channel", "m3 s-1", "kg s-1", 1000),
    ],
)
def test_water_converts_between_depth_and_mass(meaning, held, observed, value):
    got = converted("q", {"standard_name": meaning, "units": held}, value, {"units": observed})
    np.testing.assert_allclose(got, 1)


@pytest.mark.parametrize(
    ("held", "observed"),
    [
        ({"standard_name": "surface_snow_amount"}, {"units": "cm"}),
        ({}, {"standard_name": "surface_snow_thickness", "units": "mm"}),
        ({"standard_name": "soil_carbon_content"}, {"units": "m"}),
        ({"standard_name": "precipitation_amount"}, {"units": "mm/h"}),
    ],
)
def test_what_is_no_depth_of_water_is_refused(held, observed):
    with pytest.raises(xda.XdaError, match="cannot be converted"):
        converted("q", held | {"units": "kg m-2"}, 1.0, observed)


def test_anomalies_of_two_sources_are_joined_without_an_offset():
    sources = [
        xr.Dataset({"x": ("row", [0.0]), "t_anomaly": ("row", [1.5], {"units": unit})})
        for unit in ("K", "degC")
    ]
    np.testing.assert_allclose(xda.read_observations(sources)["value"], 1.5)
