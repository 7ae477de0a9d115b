import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

EVEN = {"length_scale": 1.0, "background_error": 1.0, "obs_error": 1.0}
KELVIN = {"standard_name": "air_temperature", "units": "K"}
METRES = {"standard_name": "surface_altitude", "units": "m"}


def background(terrain="orog", attrs=METRES, ground=500.0, **others):
    fields = {"t": (280.0, KELVIN), terrain: (ground, attrs), **others}
    own = {name: ("x", np.full(3, value), meta) for name, (value, meta) in fields.items()}
    return xr.Dataset(own, {"x": [0.0, 1, 2]})


def station(**columns):
    return pd.DataFrame({"x": [1.0], "t": 280.0} | columns)


@pytest.mark.parametrize(
    "column",
    [
        {"elevation": 700},
        {"Station_Elevation": 700},
        {"ALT": 700.0},
        {"Stationshöhe": 700},
        {"elevation (ft)": 700 / 0.3048},
        {"elev_ft": 700 / 0.3048},
        {"altitude [km]": 0.7},
        {"height": 700},
        {"elevation": 700, "height": 2},
        {"elevation": "700,0"},
    ],
    ids=str,
)
def test_the_background_falls_by_the_lapse_rate_up_to_the_station(column):
    got = background().xda.observe(station(**column), lapse_rate=6.5)
    assert got.item() == pytest.approx(280 - 6.5 * 0.2)


@pytest.mark.parametrize(
    ("name", "attrs", "ground"),
    [
        ("anything", METRES, 500),
        ("HGT", {"units": "m"}, 500),
        ("orography", {}, 500),
        ("HSURF", {"units": "km"}, 0.5),
        ("z", {"standard_name": "geopotential", "units": "m**2 s**-2"}, 500 * 9.80665),
    ],
)
def test_terrain_is_known_by_its_standard_name_or_a_usual_spelling(name, attrs, ground):
    got = background(name, attrs, ground).xda.observe(station(elevation=700), lapse_rate=5)
    assert got.item() == pytest.approx(279)


@pytest.mark.parametrize("mark", [np.nan, -999.9, -9999, 9999, "n/a"])
def test_a_station_with_no_height_stands_on_the_ground(mark):
    table = pd.DataFrame({"x": [0.0, 1], "t": 280.0, "elevation": [mark, 700]})
    np.testing.assert_allclose(background().xda.observe(table, lapse_rate=5), [280, 279])


def test_a_buoy_floats_over_terrain_that_shows_the_sea_floor():
    got = background(ground=-4000).xda.observe(station(elevation=0), lapse_rate=6.5)
    assert got.item() == 280


@pytest.mark.parametrize("air", [250.0, 300.0])
def test_pressure_follows_the_barometric_formula(air):
    pascals = {"standard_name": "surface_air_pressure", "units": "Pa"}
    state = background(t=(air, KELVIN), ps=(95_000.0, pascals))
    table = pd.DataFrame({"x": [1.0], "ps": 9e4, "elevation": 1100})
    exact = 95_000 * (1 - 6.5e-3 * 600 / air) ** (9.80665 / (287.05 * 6.5e-3))
    assert state.xda.observe(table, lapse_rate=6.5).item() == pytest.approx(exact, abs=1)


def test_one_rate_is_for_temperature_and_leaves_the_wind():
    state = background(wind=(5.0, {"units": "m s-1"}))
    got = state.xda.observe(station(wind=5.0, elevation=700), lapse_rate=5)
    np.testing.assert_allclose(got, [279, 5])


@pytest.mark.parametrize("method", ["oi", "3dvar", "letkf", "eakf", "etkf", "cressman"])
@pytest.mark.parametrize("lazy", [False, True])
def test_every_method_compares_at_the_stations_height(method, lazy):
    state, options = background(), EVEN
    if method not in ("oi", "3dvar"):
        members = xr.DataArray([-1.0, 0, 1], dims="member")
        state = state.assign(t=(state.t + members).assign_attrs(KELVIN))
        options = {"obs_error": 1.0} | ({} if method == "etkf" else {"radius": 2.0})
    state = state.chunk(x=2) if lazy else state
    moved = state.xda.analyze(station(elevation=900), method, lapse_rate=5, **options)
    xr.testing.assert_allclose(moved, state.xda.analyze(station(t=282.0), method, **options))


@pytest.mark.parametrize("method", ["kf", "oi"])
def test_a_cycle_compares_at_the_stations_height(method):
    def run(table, **more):
        options = EVEN if method == "oi" else {"background_error": 1.0, "obs_error": 1.0}
        initial, table = background().assign_coords(time=0.0), table.assign(time=1.0)
        result = xda.cycle(
            lambda state, t0, t1: state, initial, table, method, variables="t", **options, **more
        )
        return result["analysis"].t.sel(x=1).item()

    assert run(station(elevation=900), lapse_rate=5) == pytest.approx(281)


def test_a_call_that_gives_its_scales_moves_nothing():
    analysis = background().xda.analyze(station(elevation=900), "oi", **EVEN)
    np.testing.assert_array_equal(analysis.t, 280)


def test_a_stations_height_is_no_observation_of_the_terrain():
    state = background("altitude", {"units": "m"})
    analysis = state.xda.analyze(station(t=282.0, altitude=620), "oi", **EVEN).sel(x=1)
    assert (analysis.t, analysis.altitude) == (281, 500)


@pytest.mark.parametrize("table", [{}, {"t": 280.0, "altitude_error": 1.0}])
def test_terrain_is_observed_alone_or_with_an_error(table):
    table = pd.DataFrame({"x": [1.0], "altitude": 620.0} | table)
    analysis = background("altitude", {"units": "m"}).xda.analyze(table, "oi", **EVEN)
    assert analysis.altitude.sel(x=1) == 560


@pytest.mark.parametrize(
    ("column", "share"),
    [
        ({"Orog": 800}, np.exp(-0.5)),
        ({"orog (ft)": 800 / 0.3048}, np.exp(-0.5)),
        ({"orog": -999.9}, 1),
        ({"elevation": 800}, 1),
    ],
    ids=str,
)
def test_a_covariate_takes_the_column_of_its_name(column, share):
    options = {"covariate": "orog", "covariate_scale": 300, **EVEN}
    analysis = background().xda.analyze(station(t=282.0, **column), "oi", **options)
    assert analysis.t.sel(x=1) == pytest.approx(280 + share)


def test_with_a_lapse_rate_the_covariate_of_the_terrain_is_the_stations_height():
    options = {"covariate_scale": {"orog": 300}, "lapse_rate": 0, **EVEN}
    analysis = background().xda.analyze(station(t=282.0, elevation=800), "oi", **options)
    assert analysis.t.sel(x=1) == pytest.approx(280 + np.exp(-0.5))


@pytest.mark.parametrize(
    ("state", "table", "rate", "words"),
    [
        (background(), station(), 6.5, "column 'elevation'"),
        (background().drop_vars("orog"), station(elevation=1), 6.5, "surface_altitude"),
        (background(), station(elevation=1), {"T2": 6.5}, "unknown variable"),
        (background(), station(elevation=1), "steep", "fall of a variable"),
    ],
)
def test_a_rate_that_cannot_apply_is_refused(state, table, rate, words):
    with pytest.raises(xda.XdaError, match=words):
        state.xda.analyze(table, "oi", lapse_rate=rate, **EVEN)


@pytest.mark.parametrize(
    ("cells", "expected"), [(["1,500", "1,000.0"], [275, 277.5]), (["1 500", "−100"], [275, 283])]
)
def test_heights_as_text_are_read_like_other_numbers(cells, expected):
    table = pd.DataFrame({"x": [0.0, 1], "t": 280.0, "elevation": cells})
    got = background().xda.observe(table, lapse_rate=5)
    np.testing.assert_allclose(got, expected)


def test_heights_that_cannot_be_read_are_named():
    table = pd.DataFrame({"x": [0.0, 1], "t": 280.0, "elevation": ["700 m", "1,500"]})
    with pytest.raises(xda.XdaError, match="'700 m'"):
        background().xda.observe(table, lapse_rate=5)
    with pytest.warns(xda.XdaWarning, match="'700 m', which is read as missing"):
        background().xda.observe(table.assign(elevation=["700 m", "700"]), lapse_rate=5)
