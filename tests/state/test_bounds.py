import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests.scene import Scene, calls, close, named
from xda.state.bounds import natural_bounds

RAIN, POSITIVE = (0, math.inf, True), (0, math.inf, False)
FRACTION, PERCENT = (0, 1, False), (0, 100, False)


@pytest.mark.parametrize(
    ("name", "standard_name", "unit", "expected"),
    [
        ("a", "precipitation_amount", "kg m-2", RAIN),
        ("a", "lwe_thickness_of_precipitation_amount", "mm", RAIN),
        ("a", "thickness_of_rainfall_amount", "", RAIN),
        ("a", "convective_snowfall_flux", "kg m-2 s-1", RAIN),
        ("a", "surface_snow_thickness", "m", POSITIVE),
        ("a", "sea_ice_area_fraction", "1", FRACTION),
        ("a", "sea_ice_area_fraction", "%", PERCENT),
        ("a", "relative_humidity", "percent", PERCENT),
        ("a", "relative_humidity", "", POSITIVE),
        ("a", "specific_humidity", "g/kg", POSITIVE),
        ("a", "mass_concentration_of_chlorophyll_a_in_sea_water", "mg m-3", POSITIVE),
        ("a", "wind_speed", "knots", POSITIVE),
        ("tp", "unknown", "m", RAIN),
        ("tcc", "", "(0 - 1)", FRACTION),
        ("RH", "", "%", PERCENT),
        ("Total_precipitation", "", "", RAIN),
        ("rain", "", "mm/h", RAIN),
        ("pm2.5", "", "ug m-3", POSITIVE),
        ("tp", "", "s", None),
        ("pr", "", "hPa", None),
        ("pr", "", "", None),
        ("rain", "air_temperature", "K", None),
        ("rain_anomaly", "precipitation_amount", "mm", None),
        ("log_rain", "precipitation_amount", "", None),
        ("rain", "", "dBZ", None),
        ("a", "tendency_of_sea_ice_area_fraction_due_to_dynamics", "s-1", None),
        ("a", "change_over_time_in_surface_snow_amount", "kg m-2", None),
        ("a", "eastward_wind", "m s-1", None),
        ("terrain", "", "m", None),
    ],
)
def test_bounds_follow_from_names_and_units(name, standard_name, unit, expected):
    assert natural_bounds(name, {"standard_name": standard_name, "units": unit}) == expected


def test_grib_names_count_and_a_long_name_can_deny_them():
    attrs = {"GRIB_shortName": "r", "GRIB_name": "Relative humidity", "units": "%"}
    assert natural_bounds("r", attrs) == PERCENT
    assert natural_bounds("r", attrs | {"long_name": "Humidity anomalies"}) is None


def shower(members=None, **attrs):
    """Dry gauges under a forecast of showers, which a linear update takes below zero."""
    random, x = np.random.default_rng(0), np.arange(60.0)
    waves = np.sin(x / 3 + random.uniform(0, 2, (members or 1, 1)))
    attrs = {"standard_name": "precipitation_amount", "units": "kg m-2"} | attrs
    state = xr.Dataset({"wet": (("member", "x"), 4 * waves.clip(0) ** 2, attrs)}, {"x": x})
    at = np.arange(0.5, 59, 2)
    obs = pd.DataFrame({"x": at, "wet": 3 * np.sin(at / 3 + 2).clip(0) ** 2, "error": 0.5})
    return state if members else state.isel(member=0), obs


def untuned(call):
    """Whether it runs with no radius, scale or covariance."""
    needs = call.has("background_error") and not call.has("length_scale")
    return call.use != "invert" and not needs and call.kind is not xda.WeightedEnKF


def run(call, **options):
    state, obs = shower(12 if call.has_members or call.is_static else None)
    if call.kind is xda.EnOI:
        options["ensemble"] = state.roll(x=4)
    if call.is_static:
        state = state.isel(member=0)
    if call.use == "analyze":
        return state.xda.assimilate(obs, call.kind.name, **options)
    state, obs = state.assign_coords(time=0), obs.assign(time=1)
    return getattr(xda, call.use)(lambda x, t0, t1: x, state, obs, call.kind.name, **options)


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
@calls(where=untuned)
def test_an_untuned_call_keeps_rain_from_going_negative(call):
    kept, free = run(call, transforms=None), run(call, transforms=None, bounds=None)
    assert json.loads(kept.attrs["xda_bounds"]) == {"wet": [0, None]}
    assert "xda_bounds" not in free.attrs and kept["analysis"]["wet"].min() >= 0
    if call.kind.name not in ("pf", "particle_flow", "ienks", "nudging", "barnes"):  # not one step
        assert free["analysis"]["wet"].min() < 0
        if not call.has("length_scale"):  # else the fit knows of the bounds too
            close(kept["analysis"]["wet"], free["analysis"]["wet"].clip(0))


@named("letkf", "hybrid", "oi", "cressman", "ekf", "4dvar", "enks", "esmda")
def test_a_call_that_gives_its_scales_is_bounded_only_if_it_asks(call):
    scene = Scene(np.abs(Scene().X - 10), Scene().table.assign(error=0.6))
    scene = replace(scene, table=scene.table.assign(value=scene.H @ scene.x - 3))
    state = call.state(scene)
    state["u"].attrs = {"standard_name": "surface_snow_thickness"}
    free, kept = (call.run(scene, state, **each) for each in ({}, {"bounds": "auto"}))
    assert free["analysis"]["u"].min() < 0 == kept["analysis"]["u"].min()
    assert kept["analysis"]["v"].min() < 0


@pytest.mark.parametrize("method", ["oi", "letkf"])
def test_the_attributes_and_tune_repeat_a_bounded_analysis(method):
    state, obs = shower(12 if method == "letkf" else None)
    first = state.chunk(x=25).xda.analyze(obs, method).compute()
    options = {key[4:]: each for key, each in first.attrs.items()}
    options |= {key: json.loads(each) for key, each in options.items() if str(each)[0] == "{"}
    xr.testing.assert_equal(state.xda.analyze(obs, method, **options), first)
    assert state.xda.tune(obs, method).bounds == options["bounds"]


@pytest.mark.parametrize(
    ("unit", "values", "expected"),
    [
        ("%", [-1e-9, 50, 100.4], [0, 100]),
        ("1", [0, 0.5, np.nan], [0, 1]),
        ("%", [10, 50, 135], [0, None]),
        ("1", [10, 50, 90], [0, None]),
        ("%", [-8, 1, 9], [None, 100]),
    ],
)
def test_a_bound_that_the_background_plainly_breaks_is_left_out(unit, values, expected):
    state = xr.Dataset({"rh": ("x", np.array(values, float), {"units": unit})}, {"x": [0, 1, 2]})
    obs = pd.DataFrame({"x": [1], "rh": values[1]})
    result = state.xda.analyze(obs, "cressman", radius=1, bounds="auto")
    assert json.loads(result.attrs["xda_bounds"]) == {"rh": expected}


@pytest.mark.parametrize("max_obs", [None, 4])
def test_leaving_one_out_clips_as_the_analysis_does(max_obs):
    state, obs = shower()
    options = {"length_scale": 3, "background_error": 2, "bounds": "auto", "max_obs": max_obs}
    result = state.xda.cross_validate(obs, "oi", folds="loo", **options)
    for row, x in enumerate(obs["x"]):
        without = state.xda.analyze(obs.drop(row), "oi", **options)
        close(result["analysis"][row], without["wet"].interp(x=x))
