"""Filters and smoothers against the batch solution of a linear Gaussian problem."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.cycling.linear import Linear, moments
from xda import Covariance, XdaError, XdaWarning, cycle, smooth

EXACT = {"rtol": 0, "atol": 1e-8}
FILTERS = [
    {"method": "kf"},
    {"method": "kf", "form": "gain"},
    {"method": "ekf"},
    {"method": "ukf"},
    {"method": "ukf", "alpha": 0.3},
    {"method": "seek"},
    {"method": "rrsqrt"},
]


def run(door, problem, members=None, **options):
    known = {} if members else {"background_error": problem.B}
    return door(
        problem.model, problem.initial(members), problem.obs, **problem.options(**known | options)
    )


def scalar(value=0.0):
    return xr.Dataset({"a": value}, {"time": 0.0})


def persistence(state, t0, t1):
    return state


@pytest.mark.parametrize("options", FILTERS, ids=str)
def test_filters_equal_the_batch_solution(options):
    problem = Linear()
    result = run(cycle, problem, **options)
    assert_allclose(moments(result), problem.lagged(0)[:, 1:], **EXACT)
    assert_allclose(moments(result, "forecast"), problem.lagged(-1)[:, 1:], **EXACT)
    assert_allclose(result["diagnostics"]["log_evidence"].sum(), problem.log_evidence(), **EXACT)


def test_etkf_from_exact_moments_is_the_kalman_filter():
    problem = Linear(noisy=False)
    result = run(cycle, problem, 6, method="etkf")
    assert_allclose(moments(result), problem.lagged(0)[:, 1:], **EXACT)
    assert_allclose(result["diagnostics"]["log_evidence"].sum(), problem.log_evidence(), **EXACT)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(2, 6), st.booleans())
def test_smoothers_equal_the_batch_solution(seed, size, noisy):
    problem = Linear(seed, size, noisy=noisy)
    for method in ("rts", "two_filter", "fixed_lag"):
        result = run(smooth, problem, method=method)
        assert_allclose(moments(result), problem.posterior(), **EXACT)
        assert_allclose(
            result["observations"]["analysis"], problem.H @ problem.posterior()[0].ravel(), **EXACT
        )


@pytest.mark.parametrize("method", ["rts", "two_filter", "fixed_lag"])
def test_smoothers_take_singular_covariances(method):
    problem = Linear()
    problem.B, problem.Q = np.ones((4, 4)), np.diag([0.0, 0.3, 0, 0])
    assert_allclose(moments(run(smooth, problem, method=method)), problem.posterior(), **EXACT)


@pytest.mark.parametrize("lag", [0, 2])
def test_a_lag_counts_later_times(lag):
    problem = Linear(noisy=False)
    for result in (
        run(smooth, problem, method="fixed_lag", lag=lag),
        run(smooth, problem, 6, method="enks", lag=lag, radius=None),
    ):
        assert_allclose(moments(result), problem.lagged(lag), **EXACT)


@pytest.mark.parametrize("method", ["es", "enks"])
def test_ensemble_smoothers_from_exact_moments_are_exact(method):
    problem = Linear(noisy=False)
    result = run(smooth, problem, 6, method=method, radius=None)
    assert_allclose(moments(result), problem.posterior(), **EXACT)
    assert_allclose(
        result["observations"]["analysis"], problem.H @ problem.posterior()[0].ravel(), **EXACT
    )


@pytest.mark.parametrize(("door", "method"), [(cycle, "enkf"), (smooth, "enks"), (smooth, "es")])
def test_ensembles_converge_as_members_grow(door, method):
    problem = Linear()
    exact = problem.lagged(0)[:, 1:] if door is cycle else np.array(problem.posterior())
    few, many = (
        np.sqrt(
            np.mean((moments(run(door, problem, members, method=method, radius=None)) - exact) ** 2)
        )
        for members in (10, 640)
    )
    assert many < few / 3  # 1/8 is expected
    assert many < 2 / np.sqrt(640)


@pytest.mark.parametrize("method", ["es", "enks"])
def test_localized_smoothers_leave_distant_points_alone(method):
    random = np.random.default_rng(0)
    u = random.normal(size=(8, 6))
    initial = xr.Dataset({"u": (("member", "x"), u)}, {"x": np.arange(6.0), "time": 0.0})
    obs = pd.DataFrame({"time": [1.0], "x": [0.0], "u": [2.0]})
    found = smooth(persistence, initial, obs, method, radius=2.5, obs_error=1)["analysis"]["u"]
    gain = u[:, 0].var(ddof=1) / (u[:, 0].var(ddof=1) + 1)
    assert_allclose(found[0, :, 0].mean(), u[:, 0].mean() + gain * (2 - u[:, 0].mean()), atol=1e-6)
    assert (found.values[..., 3:] == u[:, 3:]).all()


def test_enks_inflates_only_the_forecast():
    initial = xr.Dataset({"a": ("member", [-1.0, 0, 1])}, {"time": 0.0})
    obs = pd.DataFrame({"time": [1.0], "a": [5.0]})
    result = smooth(persistence, initial, obs, "enks", inflation=2, obs_error=1)
    assert_allclose(result["analysis"]["a"].mean("member"), [5 * 2 / 5, 5 * 4 / 5])


def test_reduced_rank_keeps_the_leading_directions():
    initial = xr.Dataset({"u": ("x", np.zeros(3))}, {"time": 0.0})
    obs = pd.DataFrame({"time": 1.0, "x": [0, 1, 2], "u": 1.0, "u_error": 1.0})
    options = {"background_error": np.diag([4.0, 1, 0.25]), "model_error": np.diag([1.0, 0, 9])}
    with (
        pytest.warns(XdaWarning, match="With rank 2, seek keeps 95%"),
        pytest.warns(XdaWarning, match="With rank 2, rrsqrt keeps 95%"),
    ):
        found = {
            method: cycle(persistence, initial, obs, method, rank=2, **options)["analysis"]["u"][0]
            for method in ("seek", "rrsqrt")
        }
    assert_allclose(found["seek"], [5 / 6, 1 / 2, 0], atol=1e-9)
    assert_allclose(found["rrsqrt"], [5 / 6, 0, 9 / 10], atol=1e-9)


def test_seek_takes_a_large_state_that_kf_refuses():
    modes = np.random.default_rng(0).normal(size=(5, 6000))
    initial = xr.Dataset({"u": ("x", np.zeros(6000))}, {"time": 0.0})
    obs = pd.DataFrame({"time": [1.0], "x": [7], "u": [1.0], "u_error": [1.0]})
    with pytest.raises(XdaError, match="letkf"):
        cycle(persistence, initial, obs, "kf", background_error=1.0)
    snapshots = xr.Dataset({"u": (("member", "x"), modes)})
    result = cycle(persistence, initial, obs, "seek", background_error=snapshots)
    column = (modes - modes.mean(axis=0)).T @ (modes[:, 7] - modes[:, 7].mean()) / 4
    assert_allclose(result["analysis"]["u"][0], column / (column[7] + 1), **EXACT)


def test_a_square_is_linearized_by_ekf_exact_in_ukf_and_refused_by_kf():
    def square(state, t0, t1):
        return state.assign(a=state["a"] ** 2)

    inputs = square, scalar(3.0), pd.DataFrame({"time": [1.0], "a": [9.0], "a_error": [1.0]})
    for method, mean, variance in [("ekf", 9, 36 / 4), ("ukf", 9 + 1 / 4, 36 / 4 + 2 / 16)]:
        result = cycle(*inputs, method, background_error=0.5)
        assert_allclose(result["forecast"]["a"], mean)
        assert_allclose(result["diagnostics"]["a_background_error"] ** 2, variance)
    with pytest.raises(XdaError, match="linear model"):
        cycle(*inputs, "kf", background_error=0.5)


def test_nonlinear_operators_are_linearized_or_iterated():
    obs = pd.DataFrame({"time": [1.0], "cube": [10.0], "cube_error": [2.0]})
    options = {"operators": {"cube": lambda ds: ds["a"] ** 3}, "background_error": np.eye(1)}
    found = {
        method: cycle(persistence, scalar(2.0), obs, method, **options)["analysis"]["a"].item()
        for method in ("ekf", "oi", "3dvar")
    }
    assert_allclose([found["ekf"], found["oi"]], 2 + 12 / (144 + 4) * 2)
    a = found["3dvar"]
    assert_allclose(a - 2, 3 * a**2 * (10 - a**3) / 4, atol=1e-5)  # the gradient is zero


def test_precise_observations_keep_the_variance_accurate():
    obs = pd.DataFrame({"time": np.arange(1.0, 5), "a": 1.0, "a_error": 1e-6})
    for form in ("information", "gain"):
        result = cycle(persistence, scalar(), obs, "kf", background_error=100.0, form=form)
        assert_allclose(result["diagnostics"]["a_error"], 1e-6 / np.sqrt([1, 2, 3, 4]), rtol=1e-6)


def test_bounds_hold_in_single_precision():
    obs = pd.DataFrame({"time": [1.0], "a": [5.0], "a_error": 1.0})
    options = {"background_error": 1.0, "bounds": {"a": (0, 0.1)}}
    found = cycle(persistence, scalar(np.float32(0)), obs, "kf", **options)["analysis"]["a"]
    assert found.dtype == np.float32 and 0.0999 < found.item() <= 0.1


def test_riccati_gives_the_golden_gain_for_a_random_walk():
    obs = pd.DataFrame({"time": [1.0, 2], "a": [1.0, 1], "a_error": 1.0})
    options = {"method": "oi", "background_error": "riccati", "model_error": 1.0}
    gain = (np.sqrt(5) - 1) / 2
    result = cycle(persistence, scalar(), obs, **options)
    assert_allclose(result["analysis"]["a"], [gain, 1 - (1 - gain) ** 2])
    with pytest.warns(XdaWarning, match="steady state is that of the first"):
        cycle(persistence, scalar(), obs.assign(a_error=[1.0, 2]), **options)


def test_riccati_is_the_limit_of_the_kalman_filter():
    problem = Linear()
    obs = pd.DataFrame({"time": np.arange(1.0, 61).repeat(2), "x": [0.5, 3] * 60, "u": 0.0})
    inputs, options = (
        (problem.model, problem.initial(), obs),
        {"model_error": problem.Q, "obs_error": 5},
    )
    with pytest.warns(XdaWarning, match="not white"):  # every observed value is zero
        last = [
            moments(cycle(*inputs, method, background_error=given, **options))[1, -1]
            for method, given in [("kf", 1.0), ("oi", "riccati")]
        ]
    assert_allclose(*last, rtol=1e-3)


@pytest.mark.parametrize("method", ["kf", "oi"])
def test_a_covariance_object_follows_its_formula(method):
    x = np.arange(5.0)
    initial = xr.Dataset({"u": ("x", 0 * x)}, {"x": x, "time": 0.0})
    obs = pd.DataFrame({"time": [1.0], "x": [1.0], "u": [1.0], "u_error": [1.0]})
    B = Covariance(initial["x"] + 1, length_scale=2, correlation="exponential")
    result = cycle(persistence, initial, obs, method, background_error=B)
    assert_allclose(result["analysis"]["u"][0], (x + 1) * 2 * np.exp(-abs(x - 1) / 2) / 5)


def test_vectors_skip_missing_values_and_observe_as_the_pipeline_does():
    random = np.random.default_rng(0)
    values = random.normal(size=(4, 2, 3))
    values[1, :, 1] = np.nan
    coords = {"lon": [0.0, 1, 2, 3], "height": [0.0, 100], "lat": [42.0, 41, 40], "time": 0.0}
    initial = xr.Dataset({"t": (("lon", "height", "lat"), values)}, coords)
    place = {"lon": (0, 3), "lat": (40, 42), "height": (0, 100)}
    obs = pd.DataFrame({key: random.uniform(*ends, 9) for key, ends in place.items()})
    obs = obs.assign(time=1.0, t=0.0, t_error=1.0)
    result = cycle(persistence, initial, obs, "kf", background_error=1.0)
    analysis = result["analysis"].to_dataset().isel(time=0)
    assert_allclose(result["observations"]["background"], initial.xda.observe(obs))
    assert_allclose(result["observations"]["analysis"], analysis.xda.observe(obs))
    assert (np.isnan(analysis["t"].values) == np.isnan(values)).all()


def test_quality_control_uses_the_filters_own_spread():
    obs = pd.DataFrame({"time": [1.0], "a": [20.0], "a_error": 1.0})
    options = {"method": "kf", "qc": ["background"]}
    assert cycle(persistence, scalar(), obs, background_error=20.0, **options)["observations"][
        "used"
    ].all()
    with pytest.warns(XdaWarning, match="1 background check"):
        result = cycle(persistence, scalar(), obs, background_error=1.0, **options)
    assert result["analysis"]["a"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs background_error"),
        ({"background_error": -1.0}, "not negative"),
        ({"background_error": "large"}, "standard deviation"),
        ({"background_error": np.eye(3)}, "4 × 4"),
        ({"background_error": np.ones(4)}, "DataArray"),
        ({"background_error": np.tri(4)}, "symmetric"),
        ({"background_error": 1 - np.eye(4) / 2}, "positive"),
        ({"background_error": {"v": 1.0}}, "names 'v'"),
        (
            {"background_error": xr.DataArray(np.ones(4), {"x": [4.0, 5, 6, 7]})},
            "other values of 'x'",
        ),
        ({"background_error": 1.0, "radius": 3}, "no option 'radius'"),
    ],
)
def test_bad_covariances_are_refused_before_the_model_runs(options, message):
    problem = Linear()
    with pytest.raises(XdaError, match=message):
        cycle(lambda *_: pytest.fail("ran"), problem.initial(), problem.obs, "kf", **options)
