"""Each formula of CF appendix D, written out again for one column."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

GRID = {"lat": [40.0, 41], "lon": [10.0, 11]}
S = np.array([-0.875, -0.625, -0.375, -0.125])
C = -(S**2)
SIGMA, B = -S, np.array([0.9, 0.5, 0.1, 0])
A = np.array([0.02, 0.1, 0.2, 0.1])
STRETCH = 0.6 * np.sinh(3 * S) / np.sinh(3) + 0.4 * (
    np.tanh(3 * (S + 0.5)) / 2 / np.tanh(1.5) - 0.5
)
G1 = 10 * S + 190 * C
F = 35 - 15 * np.tanh(2 * 0.5 / -30 * (200 - 180))
SEA = {"eta": (50.0, "cm"), "depth": (0.2, "km"), "depth_c": (10.0, "m")}
nan = np.nan
# The standard name, the terms with their units, the table's column, and each level in Pa or m.
CASES = [
    ("atmosphere_ln_pressure", {"p0": (1e3, "hPa"), "lev": SIGMA}, "pressure", 1e5 * np.exp(S)),
    (
        "atmosphere_sigma",
        {"sigma": SIGMA, "ps": (9e4, "Pa"), "ptop": (50.0, "hPa")},
        "pressure",
        5e3 + SIGMA * 85e3,
    ),
    ("atmosphere_sigma", {"SIGMA": SIGMA, "PS": (900.0, "hPa")}, "pressure", SIGMA * 9e4),
    (
        "atmosphere_hybrid_sigma_pressure",
        {"a": A, "b": B, "ps": (9e4, "Pa"), "p0": (1e3, "hPa")},
        "pressure",
        1e5 * A + 9e4 * B,
    ),
    (
        "atmosphere_hybrid_sigma_pressure",
        {"ap": (1e3 * A, "hPa"), "b": B, "ps": (9e4, "Pa")},
        "pressure",
        1e5 * A + 9e4 * B,
    ),
    (
        "atmosphere_hybrid_height",
        {"a": (1 + S, "km"), "b": B, "orog": (100.0, "m")},
        "height",
        1e3 * (1 + S) + 100 * B,
    ),
    (
        "atmosphere_sleve",
        {"a": 1 + S, "b1": B, "b2": B**2, "ztop": (20.0, "km"), "zsurf1": 300.0, "zsurf2": 50.0},
        "height",
        2e4 * (1 + S) + 300 * B + 50 * B**2,
    ),
    ("ocean_sigma", {"sigma": S, "eta": SEA["eta"], "depth": 200.0}, "height", 0.5 + 200.5 * S),
    ("ocean_sigma", {"sigma": S, "depth": 200.0}, "depth", -200 * S),
    ("ocean_s", {"s": S, "a": 3.0, "b": 0.4} | SEA, "height", (1 + S) / 2 + 10 * S + 190 * STRETCH),
    ("ocean_s", {"s": S} | SEA, "height", (1 + S) / 2 + 200 * S),
    ("ocean_s_g1", {"s": S, "C": C} | SEA, "height", G1 + (1 + G1 / 200) / 2),
    ("ocean_s_g2", {"s": S, "C": C} | SEA, "height", 0.5 + 200.5 * (10 * S + 200 * C) / 210),
    (
        "ocean_sigma_z",
        {"sigma": np.array([-0.2, -0.8, nan, nan]), "zlev": np.array([nan, nan, -30, -90])} | SEA,
        "height",
        np.array([-1.6, -7.9, -30, -90]),
    ),
    (
        "ocean_sigma_z",
        {"sigma": np.array([-0.2, -0.8, 0, 0]), "zlev": np.array([0, 0, -30, -90]), "nsigma": 2}
        | SEA,
        "height",
        np.array([-1.6, -7.9, -30, -90]),
    ),
    (
        "ocean_double_sigma",
        {"sigma": np.array([0.3, 0.9, 1.2, 1.8]), "z1": 20.0, "z2": 50.0, "a": 0.5, "k_c": 2}
        | {"depth": 200.0, "href": 180.0},
        "depth",
        np.array([0.3 * F, 0.9 * F, F + 0.2 * (200 - F), F + 0.8 * (200 - F)]),
    ),
]


def parametric(name, terms):
    """`t` is the number of its level."""
    stem, _, form = name.partition("_g")
    attrs = {
        "standard_name": f"{stem}_coordinate{form and '_g'}{form}",
        "formula_terms": " ".join(f"{key}: v_{key}" for key in terms),
    }
    state = xr.Dataset(coords={"n": ("n", np.arange(4.0), attrs), **GRID})
    state["t"] = ("n", *GRID), np.arange(4.0)[:, None, None] * np.ones((2, 2))
    for key, term in terms.items():
        values, unit = term if isinstance(term, tuple) else (term, "")
        is_field = key.lower() in ("ps", "orog", "eta", "depth", "zsurf1")
        data = (
            (list(GRID), np.full((2, 2), values)) if is_field else (["n"] * np.ndim(values), values)
        )
        state[f"v_{key}"] = *data, {"units": unit}
    return state


def observe(state, column, at):
    table = pd.DataFrame({"lat": 40.5, "lon": 10.25, "t": 0.0, column: at})
    unit = {column: "Pa" if column == "pressure" else "m"}
    return state.xda.observe(xda.read_observations(table, units=unit, variables="t")).values


@pytest.mark.parametrize(("name", "terms", "column", "levels"), CASES)
def test_levels_lie_where_cf_puts_them(name, terms, column, levels, tmp_path):
    parametric(name, terms).to_netcdf(tmp_path / "levels.nc")
    middle = np.sqrt(levels[1] * levels[2]) if column == "pressure" else levels[1:3].mean()
    for opening in ({}, {"decode_coords": "all", "chunks": {"lon": 1, "n": 2}}):
        with xr.open_dataset(tmp_path / "levels.nc", **opening) as state:
            actual = observe(state, column, [*levels, middle])
        np.testing.assert_allclose(actual, [0, 1, 2, 3, 1.5], atol=1e-6)


@pytest.mark.parametrize("chunks", [{}, {"lon": 1}])
def test_the_end_cells_reach_the_surface_and_the_floor(chunks):
    state = parametric("ocean_s_g2", {"s": S, "C": C} | SEA | {"eta": (-1.0, "m")})
    state = state.chunk(chunks) if chunks else state
    np.testing.assert_allclose(observe(state, "depth", [0.1, 199, 201]), [3, 0, nan])
    np.testing.assert_allclose(observe(state.isel(n=[2, 3]), "depth", [0.1, 199]), [3, nan])
    air = parametric(*CASES[1][:2])
    np.testing.assert_allclose(observe(air, "pressure", [89_900, 90_100]), [0, nan])


def test_the_bounds_of_a_formula_give_the_top():
    state = parametric(*CASES[2][:2])
    edges = {"formula_terms": "sigma: edges ps: v_PS"}
    state["edges"] = ("n", "two"), SIGMA[:, None] + [0.125, -0.125], edges
    assert np.isnan(observe(state, "pressure", [100.0]))
    state["n"].attrs["bounds"] = "edges"
    np.testing.assert_allclose(observe(state, "pressure", [100.0]), 3)


def test_a_term_that_is_lacking_or_in_other_units_is_named():
    with pytest.raises(xda.XdaError, match="need 'v_ps', which the background lacks"):
        observe(parametric(*CASES[1][:2]).drop_vars("v_ps"), "pressure", [5e4])
    nominal = parametric(*CASES[1][:2]).drop_vars("v_ps")
    nominal["n"] = nominal["n"].copy(data=[900.0, 700, 500, 300]).assign_attrs(units="hPa")
    with pytest.warns(xda.XdaWarning, match="need 'v_ps'.*own values"):
        assert observe(nominal, "pressure", [5e4]) == pytest.approx(2)
    state = parametric(CASES[5][0], CASES[5][1] | {"orog": (981.0, "m2 s-2")})
    with pytest.raises(xda.XdaError, match=r"'orog' .* is in 'm2 s-2'"):
        observe(state, "height", [500.0])


def test_a_column_named_like_the_coordinate_counts_its_levels():
    state = parametric("ocean_sigma", {"sigma": S, "depth": 200.0})
    table = pd.DataFrame({"lat": [40.5], "lon": 10.25, "t": 0.0, "n": 2.5})
    assert state.xda.observe(table) == 2.5
    assert state.xda.observe(table.assign(depth=125.0)) == 1
