"""Drift, several covariates, a long scale and anisotropy, against dense matrices."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

AXIS = np.arange(12.0)
X, Y = (each.ravel() for each in np.meshgrid(AXIS, AXIS))
SCALE, SIGMA, ERROR = 2.0, 1.5, 0.5


def problem(seed=0):
    """A station at every grid point, so that no drift is faded or cut to a range."""
    random = np.random.default_rng(seed)
    fields = {name: random.normal(size=X.size) for name in ("t", "hills", "lakes")}
    state = xr.Dataset(
        {name: (("y", "x"), each.reshape(12, 12)) for name, each in fields.items()},
        {"y": AXIS, "x": AXIS},
    )
    value = 2 + 0.5 * fields["t"] + fields["hills"] + random.normal(size=X.size)
    return state, pd.DataFrame({"x": X, "y": Y, "t": value}), fields


def apart(values):
    return values[:, None] - values


def analysed(state, table, method="3dvar", **options):
    own = {"length_scale": SCALE, "background_error": SIGMA, "obs_error": ERROR} | options
    return state.xda.analyze(table, method, **own).t


def best_estimate(B, fields, table):
    gain = B @ np.linalg.inv(B + ERROR**2 * np.eye(len(B)))
    return fields["t"] + gain @ (table["t"].to_numpy() - fields["t"])


R2 = (apart(X) ** 2 + apart(Y) ** 2) / SCALE**2
EXACT = [{"method": "3dvar"}, {"method": "oi", "max_obs": None}]


@pytest.mark.parametrize("how", EXACT, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_a_drift_is_a_part_of_b_of_low_rank(how, seed):
    state, table, fields = problem(seed)
    sizes = {"bias": 1.0, "background": 0.3, "hills": 2.0}
    F = np.column_stack([X * 0 + 1, *(fields[e] - fields[e].mean() for e in ("t", "hills"))])
    B = SIGMA**2 * np.exp(-R2 / 2) + F * np.square(list(sizes.values())) @ F.T
    got = analysed(state, table, drift=sizes, **how)
    np.testing.assert_allclose(got.values.ravel(), best_estimate(B, fields, table), atol=1e-6)


@pytest.mark.parametrize("how", EXACT, ids=str)
def test_covariates_a_direction_and_a_long_scale_together(how):
    state, table, fields = problem()
    angle = np.radians(30)
    along = apart(X * np.sin(angle) + Y * np.cos(angle))
    across = apart(X * np.cos(angle) - Y * np.sin(angle))
    r2 = (along**2 + (2.5 * across) ** 2) / SCALE**2
    r2 += (apart(fields["hills"]) / 3) ** 2 + (apart(fields["lakes"]) / 4) ** 2
    B = SIGMA**2 * (0.7 * np.exp(-r2 / 2) + 0.3 * np.exp(-r2 / 2 / 9))
    options = {
        "covariate_scale": {"hills": 3, "lakes": 4},
        "anisotropy": {"ratio": 2.5, "azimuth": 30},
        "long_scale": 3 * SCALE,
        "long_share": 0.3,
    }
    expected = best_estimate(B, fields, table)
    got = analysed(state, table, **options, **how)
    np.testing.assert_allclose(got.values.ravel(), expected, atol=1e-6)
    whole = xda.Covariance(SIGMA, length_scale=SCALE, **options)
    halves = state[["t", "hills", "lakes"]].xda.analyze(
        table, "3dvar", background_error=0.5 * whole + 0.5 * whole, obs_error=ERROR, variables="t"
    )
    np.testing.assert_allclose(halves.t.values.ravel(), expected, atol=0.02)


@pytest.mark.parametrize("azimuth", [0, 90])
def test_on_earth_the_azimuth_is_from_north(azimuth):
    coords = {
        "lat": 50 + np.array([0, 0.5]),
        "lon": 100 + np.array([0, 0.5 / np.cos(np.radians(50))]),
    }
    state = xr.Dataset({"t": (("lat", "lon"), np.zeros((2, 2)))}, coords)
    table = pd.DataFrame({"lat": [50.0], "lon": [100.0], "t": 2.0})
    option = {"ratio": 2, "azimuth": azimuth, "lat": 50, "lon": 100}
    step = np.radians(0.5) * 6371
    got = analysed(state, table, length_scale=step, obs_error=SIGMA, anisotropy=option).values
    north, east = (np.exp(-0.5), np.exp(-2))[:: 1 if azimuth == 0 else -1]
    np.testing.assert_allclose([got[1, 0], got[0, 1]], [north, east], rtol=1e-3)


def line():
    """Stations on gentle ground at one end, and far higher ground among and beyond them."""
    x = np.arange(1000.0)
    hills = np.where((x == 51) | (x > 500), 50.0, np.sin(x))
    state = xr.Dataset({"t": ("x", 0 * x), "hills": ("x", hills)}, {"x": x})
    return state, pd.DataFrame({"x": x[:100:2], "t": 3 + 2 * hills[:100:2]})


@pytest.mark.parametrize("method", ["oi", "3dvar"])
def test_a_drift_keeps_to_its_range_and_ends_far_from_the_stations(method):
    state, table = line()
    got = analysed(state, table, method, drift=["bias", "hills"], background_error=0.1).values
    np.testing.assert_allclose(got[1:50:2], 3 + 2 * state.hills[1:50:2], atol=0.1)
    assert got[51] == pytest.approx(table["t"].max(), abs=0.1)
    assert not got[200:].any()


def test_a_long_scale_does_not_outlast_the_drift_that_it_makes_up_for():
    state, table = line()
    options = {"drift": ["hills"], "length_scale": 500, "correlation": "exponential"}
    assert not analysed(state, table, "oi", **options).values[200:].any()


def test_where_a_drift_is_not_known_it_counts_in_the_error():
    state, table = line()
    options = {"length_scale": 2, "background_error": 3, "obs_error": 1, "drift": {"bias": 4}}
    error = state.xda.assimilate(table, "oi", **options)["diagnostics"]["t_error"]
    assert error[-1] == pytest.approx(5)
    assert error[50] < 1


@pytest.mark.parametrize("method", ["oi", "3dvar", "hybrid"])
def test_chunks_do_not_matter(method):
    state, table, _ = problem()
    noise = xr.DataArray(
        np.random.default_rng(1).normal(size=(4, 12, 12)), dims=("member", "y", "x")
    )
    options = {"drift": ["bias", "background", "hills"], "anisotropy": {"ratio": 2, "azimuth": 9}}
    if method == "hybrid":
        state, options = (
            state.assign(t=state.t + noise),
            options | {"radius": 5, "ensemble_weight": 0.5},
        )
    whole = analysed(state, table[::2], method, **options)
    xr.testing.assert_identical(
        analysed(state.chunk(x=5, y=7), table[::2], method, **options), whole
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"drift": ["hils"]}, "hills"),
        ({"drift": {"bias": -1}}, "standard deviation"),
        ({"drift": 3}, "names its terms"),
        ({"drift": {"tt": ["bias"]}}, "unknown variable"),
        ({"anisotropy": {"ratio": 0.5, "azimuth": 0}}, "ratio from 1 up"),
        ({"anisotropy": 2}, "ratio from 1 up"),
        ({"long_scale": 9, "long_share": 2}, "long_share"),
    ],
    ids=str,
)
def test_mistakes_are_named(options, words):
    with pytest.raises(xda.XdaError, match=words):
        analysed(*problem()[:2], **options)
