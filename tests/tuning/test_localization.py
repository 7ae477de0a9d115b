"""Estimates in the vertical, in time and between variables, on fields whose structure is known."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import xda

UP = {"units": "m", "positive": "up"}
HEIGHTS = 500.0 * np.arange(12)


def draws(depth, names="t", members=13, seed=0, third="height"):
    """Unit fields on a ring, smooth over 4 cells and over `depth` levels. Member 0 is the truth."""
    random, fields = np.random.default_rng(seed), {}
    for name in names:
        own = gaussian_filter(
            random.standard_normal((members, 12, 240)),
            (0, depth, 4),
            mode=("wrap", "reflect", "wrap"),
        )
        fields[name] = ("member", third, "x"), own / own.std()
    along = (third, HEIGHTS, UP) if third == "height" else np.arange(12.0)
    state = xr.Dataset(fields, {third: along, "x": np.arange(240.0)})
    return state.isel(member=0), state.isel(member=slice(1, None))


def reports(field, error=0.3):
    table = field.isel(x=slice(0, None, 3)).to_dataframe().reset_index()
    noise = np.random.default_rng(1).normal(0, error, len(table))
    return table.assign(**{field.name: table[field.name] + noise, f"{field.name}_error": error})


def miss(analysis, truth):
    mean = analysis.mean("member") if "member" in analysis.dims else analysis
    return float(np.sqrt(((mean - truth).to_dataarray() ** 2).mean()))


def estimates(result):
    found = {key[4:]: each for key, each in result.attrs.items() if key.startswith("xda_")}
    return {key: json.loads(e) if str(e).startswith("{") else e for key, e in found.items()}


@pytest.mark.parametrize("depth", [0.01, 1, 3])
def test_no_options_come_near_the_best_of_a_sweep(depth):
    truth, prior = draws(depth)
    table = reports(truth["t"].isel(height=slice(0, None, 2)))
    sweep = [
        miss(prior.xda.analyze(table, radius=radius, vertical_radius=reach), truth)
        for radius in (8, 12, 18, 27)
        for reach in (600, 1200, 2400, 4800, None)
    ]
    assert miss(prior.xda.analyze(table), truth) < 1.05 * min(sweep)


def test_surface_observations_leave_unrelated_levels_and_variables_alone():
    truth, prior = draws(0.01, "tq")
    analysis = prior.xda.analyze(reports(truth["t"].isel(height=[0])))
    xr.testing.assert_equal(analysis["q"], prior["q"])
    xr.testing.assert_equal(analysis["t"][:, 4:], prior["t"][:, 4:])
    assert miss(analysis[["t"]].isel(height=0), truth[["t"]].isel(height=0)) < 0.4


def test_a_related_variable_is_updated():
    truth, prior = (each.assign(q=0.9 * each["t"] + 0.3 * each["q"]) for each in draws(1, "tq"))
    analysis = prior.xda.analyze(reports(truth["t"]))
    assert miss(analysis[["q"]], truth[["q"]]) < 0.6 * miss(prior[["q"]], truth[["q"]])


def test_a_column_observation_is_placed_where_it_is_sensitive():
    truth, prior = draws(0.7)
    operators = {"layer": lambda ds: ds["t"].isel(height=[7, 8, 9]).mean("height")}
    analysis = prior.xda.analyze(
        reports(operators["layer"](truth).rename("layer")), operators=operators
    )
    centre, _ = estimates(analysis)["vertical_radius"]["layer"]
    assert centre == pytest.approx(HEIGHTS[8], abs=500)
    assert miss(analysis, truth) < miss(prior, truth)


def test_estimates_repeat_the_analysis_and_do_not_depend_on_chunks():
    truth, prior = draws(1, "tq")
    table = reports(truth["t"].isel(height=[0, 5]))
    analysis = prior.xda.analyze(table)
    assert {"radius", "vertical_radius", "influence"} == estimates(analysis).keys()
    xr.testing.assert_equal(prior.xda.analyze(table, **estimates(analysis)), analysis)
    xr.testing.assert_identical(prior.chunk(x=70, height=5).xda.analyze(table).compute(), analysis)


def test_a_radius_keeps_the_meaning_of_what_is_left_out_and_warns_of_harm():
    truth, prior = draws(0.01, "tq")
    table = reports(truth["t"].isel(height=[0]))
    with pytest.warns(xda.XdaWarning, match='worse than it was. Give vertical_radius="auto"'):
        plain = prior.xda.analyze(table, radius=20)
    xr.testing.assert_identical(plain, prior.xda.analyze(table, radius=20, vertical_radius=None))
    assert miss(plain, truth) > 1.05 * miss(prior, truth)
    assert estimates(prior.xda.analyze(table, radius=20, vertical_radius="auto")).keys() == {
        "vertical_radius"
    }
    assert estimates(prior.xda.analyze(table, vertical_radius=None, influence=None)).keys() == {
        "radius"
    }


def test_times_that_are_analysed_together_get_a_reach():
    truth, prior = draws(0.7, third="time")
    table = reports(truth["t"].isel(time=[2, 3]))
    analysis = prior.xda.analyze(table, times="joint")
    assert 1 < analysis.attrs["xda_time_radius"] < 6
    assert miss(analysis, truth) < miss(
        prior.xda.analyze(table, times="joint", time_radius=None), truth
    )


def test_a_vertical_radius_by_variable_follows_the_formula():
    """One observation with the members' own variance gives 2 ρ / (1 + ρ) for an innovation of 2."""
    members = xr.DataArray([-1.0, 0, 1], dims="member")
    column = members + xr.DataArray(
        np.zeros((12, 2)), {"height": ("height", HEIGHTS, UP), "x": [0, 1]}
    )
    prior = xr.Dataset({"t": column, "p": column.isel(height=0, drop=True)})
    table = pd.DataFrame({"x": [0], "p": 2.0, "p_error": 1.0})
    for entry, reached in [
        (None, HEIGHTS >= 0),
        ("1.2 km", HEIGHTS < 1200),
        ((3000, "700 m"), abs(HEIGHTS - 3000) < 700),
    ]:
        options = {"radius": 5, "taper": "boxcar", "vertical_radius": {"t": "100 m", "p": entry}}
        assert_allclose(
            prior.xda.analyze(table, **options)["t"].mean("member")[:, 0], reached, atol=1e-6
        )


@pytest.mark.parametrize("method", ["oi", "3dvar"])
def test_a_surface_increment_does_not_fill_the_column(method):
    truth, prior = draws(1)
    field, table = 0 * prior.isel(member=0), reports(truth["t"].isel(height=[0]))
    increment = abs(field.xda.analyze(table, method)["t"]).max("x")
    assert increment[0] > 1 and increment[-1] < 0.05
    given = field.xda.analyze(table, method, length_scale=5, background_error=1)["t"]
    assert_allclose(given[-1], given[0])


@pytest.mark.parametrize("depth", [0.7, 2])
def test_profiles_give_the_vertical_scale(depth):
    """Smoothing white noise by a Gaussian of σ gives a Gaussian correlation of √2 σ."""
    truth, prior = draws(depth)
    analysis = (0 * prior.isel(member=0)).xda.analyze(
        reports(truth["t"]), "oi", correlation="gaussian"
    )
    assert analysis.attrs["xda_vertical_length_scale"] == pytest.approx(
        np.sqrt(2) * depth * 500, rel=0.3
    )


def test_series_give_the_time_scale():
    truth, prior = draws(1.5, third="time")
    options = {"correlation": "gaussian", "times": "joint"}
    analysis = (0 * prior.isel(member=0)).xda.analyze(reports(truth["t"]), "oi", **options)
    assert analysis.attrs["xda_time_scale"] == pytest.approx(np.sqrt(2) * 1.5, rel=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_the_background_error_stays_within_the_innovations(seed):
    random, x = np.random.default_rng(seed), np.arange(150.0)
    table = pd.DataFrame({"x": x, "t": x / 100 + 0.3 * random.standard_t(3, 150)})
    analysis = xr.Dataset({"t": ("x", 0 * x)}, {"x": x}).xda.analyze(table, "oi")
    assert analysis.attrs["xda_background_error"] <= 1.01 * np.sqrt((table["t"] ** 2).mean())


def test_auto_inflation_acts_only_where_innovations_are_too_large():
    truth, prior = draws(1, "tq")
    table = reports(truth["t"].isel(height=[0, 1]).where(truth["x"] < 120)).dropna()
    options = {"radius": 15, "vertical_radius": 1500}
    narrow = prior.copy(deep=True)
    narrow["t"][..., 30:90] *= 0.3
    result = narrow.xda.assimilate(table, inflation="auto", **options)
    factor = result["diagnostics"]["t_inflation"]
    assert factor[0, 45:75].mean() > 1.3
    assert (factor[5:] == 1).all() and (factor[:, 140:] == 1).all()
    assert "q_inflation" not in result["diagnostics"]
    repeated = narrow.xda.analyze(table, inflation={"t": factor, "q": 1.0}, **options)
    xr.testing.assert_equal(repeated, result["analysis"].to_dataset())
    lazy = narrow.chunk(x=50).xda.analyze(table, inflation="auto", **options)
    xr.testing.assert_equal(lazy.compute(), repeated)
    wide = 2 * prior
    assert wide.xda.assimilate(table, inflation="auto", **options).attrs["xda_inflation"] == 1
