import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

COLUMNS = {"lat": [10.0, 11], "lon": [20.0, 21]}


def profile(name, values, attrs, function=lambda level: level):
    level = xr.DataArray(np.array(values), dims=name, attrs=attrs)
    return (
        function(level)
        .drop_attrs()
        .expand_dims(COLUMNS)
        .assign_coords({name: level})
        .to_dataset(name="t")
    )


def observe(state, units=None, **position):
    table = pd.DataFrame({"lat": 10.25, "lon": 20.5, "t": 0.0} | position)
    return state.xda.observe(
        xda.read_observations(table, units=units, variables="t") if units else table
    ).values


def test_pressure_is_converted_and_interpolated_in_its_logarithm():
    state = profile("lev", [100000.0, 50000, 25000], {"units": "Pa"}, np.log2)
    expected = [np.log2(70000), np.log2(25000), np.nan, np.nan]
    np.testing.assert_allclose(
        observe(state, {"pressure": "hPa"}, pressure=[700, 250, 240, 0]), expected
    )
    np.testing.assert_allclose(observe(state, lev=[70000.0]), expected[:1])


@pytest.mark.parametrize(
    ("name", "values", "attrs"),
    [
        ("depth", [5.0, 20, 100], {}),
        ("depth", [-100.0, -20, -5], {"positive": "up"}),
        ("Z", [-5.0, -20, -100], {"positive": "up", "units": "m"}),
        ("lev", [500.0, 2000, 10000], {"positive": "down", "units": "cm"}),
    ],
)
def test_depth_in_every_spelling(name, values, attrs):
    state = profile(name, values, attrs, lambda level: abs(level) / abs(level).min() * 5)
    np.testing.assert_allclose(observe(state, {"depth": "m"}, depth=[5, 60, 101]), [5, 60, np.nan])
    np.testing.assert_allclose(observe(state, {"height": "m"}, height=[-60, 60]), [60, np.nan])


def test_sea_pressure_becomes_depth():
    state = profile("depth", [0.0, 11000], {"units": "m"}).assign_coords(lat=[29.0, 31])
    # The check value of Fofonoff and Millard (1983).
    np.testing.assert_allclose(
        observe(state, {"pressure": "dbar"}, pressure=[10000], lat=30.0), [9712.653], atol=1e-3
    )


def test_a_float32_level_is_met_by_the_number_it_stands_for():
    state = profile("depth", np.array([0.3, 5.1], np.float32), {})
    np.testing.assert_allclose(observe(state, depth=[0.3, 5.1]), [0.3, 5.1], rtol=1e-6)


def test_a_single_level_takes_only_observations_near_it():
    state = profile("pressure", [850.0, 500], {"units": "hPa"}).sel(pressure=500)
    np.testing.assert_allclose(observe(state, pressure=[500, 850, np.nan]), [500, np.nan, 500])
    screen = profile("height", [2.0], {"units": "m"})
    np.testing.assert_allclose(observe(screen, height=[1500.0]), [2])


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize("chunks", [None, {"k": 2, "lon": 1}])
def test_levels_that_differ_by_column_and_member(order, chunks):
    random = np.random.default_rng(0)
    sizes = {"member": 3, "k": 4, "lat": 2, "lon": 2}
    pressure = np.array([1000, 800, 500, 200])[:, None, None] + random.uniform(
        -50, 50, list(sizes.values())
    )
    state = xr.Dataset(
        {"t": (list(sizes), np.log(pressure)), "p": (list(sizes), pressure)}, COLUMNS
    )
    state = state.isel(k=order) if chunks is None else state.isel(k=order).chunk(chunks)
    for assigned in (
        state.xda.assign_roles(pressure="p"),
        state.xda.assign_roles(pressure=state["p"] * 1),
    ):
        actual = observe(assigned, pressure=[900.0, 333, 100])
        np.testing.assert_allclose(actual, np.log([[900, 333, np.nan]] * 3))


def test_cf_formula_terms_give_the_levels():
    terms = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "ap: ap b: b ps: ps",
    }
    state = profile("lev", [0.9, 0.5, 0.1], terms).assign(
        ap=("lev", [0.0, 50, 100]), b=("lev", [1, 0.5, 0])
    )
    state["ps"] = (("lat", "lon"), [[1000.0, 900], [950, 980]], {"units": "hPa"})
    state["t"] = np.log(state["ap"] + state["b"] * state["ps"]).drop_attrs(deep=False)
    np.testing.assert_allclose(observe(state, pressure=[700.0, 200]), np.log([700, 200]))
    np.testing.assert_allclose(
        observe(state, {"pressure": "Pa"}, pressure=[70000.0]), np.log([700])
    )


def test_the_sea_floor_is_a_mask_like_any_other():
    state = profile("depth", [0.0, 10, 20], {})
    state = state.assign(wet=state["t"] < 15).xda.assign_roles(mask="wet")
    np.testing.assert_allclose(observe(state, depth=[5.0, 15, 20]), [5, 10, np.nan])


@pytest.mark.parametrize(
    ("name", "values", "unit", "column", "usual"),
    [
        ("z_t", [500.0, 1e5], "centimeters", "depth", "m"),
        ("plev", [1e5, 100.0], "Pa", "pressure", "hPa"),
    ],
)
def test_positions_that_could_be_in_either_unit_must_say_which(name, values, unit, column, usual):
    state = profile(name, values, {"units": unit, "positive": "down"})
    with pytest.raises(xda.XdaError, match=f"may well be in {usual}"):
        observe(state, **{column: [800.0]})
    stated = observe(state, {column: usual}, **{column: [8.0]})
    np.testing.assert_allclose(observe(state, **{name: [800.0]}), stated)
    assert np.isfinite(observe(state, **{column: [80_000.0]})).all()


def test_positions_far_beyond_the_levels_suggest_other_units():
    with pytest.warns(xda.XdaWarning, match="units may differ"):
        observe(profile("lev", [1000.0, 500], {"units": "hPa"}), pressure=[70_000.0])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("order", [1, -1])
def test_the_top_and_bottom_cells_of_a_sea_take_their_observations(sign, order):
    attrs = {"units": "m", "positive": "down" if sign == 1 else "up"}
    state = profile("lev", sign * np.array([5.0, 15, 25, 35])[::order], attrs, abs)
    np.testing.assert_allclose(observe(state, depth=[0, 1, 39, 41, -1]), [5, 5, 35, np.nan, np.nan])
    deep = state.where(state["t"] > 10, drop=True)
    np.testing.assert_allclose(observe(deep, depth=[1.0, 20]), [np.nan, 20])


@pytest.mark.parametrize("holder", ["attrs", "encoding"])
def test_bounds_say_where_the_end_cells_end(holder):
    state = profile("plev", [900.0, 500], {"units": "hPa"})
    state["edges"] = ("plev", "two"), [[1000.0, 700], [700, 0]]
    getattr(state["plev"], holder)["bounds"] = "edges"
    np.testing.assert_allclose(observe(state, pressure=[1001, 999, 1]), [np.nan, 900, 500])
    np.testing.assert_allclose(observe(state.isel(plev=0), pressure=[750, 650]), [900, np.nan])


def test_a_column_ends_at_its_last_level_with_a_value():
    state = profile("k", [0, 1, 2], {})
    depth = (5 + 10 * state["t"]).where(state["k"] < 2)
    actual = observe(state.xda.assign_roles(depth=depth), depth=[1.0, 19, 21])
    np.testing.assert_allclose(actual, [0, 1, np.nan])


def test_a_single_level_has_its_tolerance_in_any_unit():
    state = profile("height", [1.5], {"units": "km"})
    np.testing.assert_allclose(observe(state, {"height": "m"}, height=[1520, 9000]), [1.5, np.nan])


def test_depths_are_counted_the_way_that_most_are():
    state = profile("depth", [0.0, 100], {})
    np.testing.assert_allclose(observe(state, depth=[-20.0, 20, 60]), [np.nan, 20, 60])
    np.testing.assert_allclose(observe(state, depth=[-20.0, 20, -60]), [20, np.nan, 60])


@pytest.mark.parametrize(
    ("name", "attrs"), [("year", {}), ("lead", {}), ("band", {}), ("tau", {"units": "hours"})]
)
def test_other_dimensions_are_not_levels(name, attrs):
    state = profile(name, [2000.0, 2001, 2002], attrs)
    table = pd.DataFrame({"lat": [10.0], "lon": 20.0, "t": 2003.0, name: 2001})
    assert f"no role for {name}" in state.xda.describe()
    with pytest.raises(xda.XdaError, match=f"varies along '{name}'.*assign_roles"):
        state.xda.analyze(table, "cressman", radius=50)
    analysis = state.xda.assign_roles(time=name).xda.analyze(table, "cressman", radius=50)
    np.testing.assert_allclose(analysis["t"][0, 0], [2000, 2003, 2002])


def test_an_unknown_dimension_places_observations_only_with_a_warning():
    state = profile("theta", [300.0, 320], {})
    with pytest.warns(xda.XdaWarning, match="'theta', which has no role"):
        np.testing.assert_allclose(observe(state, theta=[305.0]), 305)
    np.testing.assert_allclose(observe(state.xda.assign_roles(level="theta"), theta=[305.0]), 305)
    with pytest.raises(xda.XdaError, match="'theta', which has no role"):
        observe(state, depth=[5.0])
