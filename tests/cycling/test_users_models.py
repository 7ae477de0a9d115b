"""Models and operators as people write them: for one state, in float32, with noise."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.cycling.linear import Linear, moments
from xda import XdaError, XdaWarning, cycle, smooth


class Shift:
    """With members, `np.roll` without an axis would hand values from one to the next."""

    def __call__(self, state, t0, t1, by=1):
        return state.assign(u=state["u"].copy(data=0.9 * np.roll(state["u"].values, by)))

    def tangent(self, state, change, t0, t1):
        return self(change, t0, t1)

    def adjoint(self, state, sensitivity, t0, t1):
        return self(sensitivity, t0, t1, by=-1)


def shifting():
    problem = Linear(noisy=False)
    problem.M, problem.forcing = 0.9 * np.roll(np.eye(4), 1, axis=0), np.zeros(4)
    return problem


def run(door, problem, model, method, **options):
    options = problem.options(background_error=problem.B, **options)
    return door(model, problem.initial(), problem.obs, method, **options)


def persistence(state, t0, t1):
    return state


@pytest.mark.parametrize("model", [Shift(), Shift().__call__], ids=["tangent", "differences"])
@pytest.mark.parametrize("method", ["kf", "ekf", "ukf", "seek"])
def test_filters_do_not_let_a_model_for_one_state_mix_members(method, model):
    problem = shifting()
    found = moments(run(cycle, problem, model, method))
    assert_allclose(found, problem.lagged(0)[:, 1:], atol=1e-8)


@pytest.mark.parametrize("method", ["rts", "two_filter", "4dvar", "representer"])
def test_nor_do_smoothers(method):
    problem = shifting()
    options = {} if method in ("rts", "two_filter") else {"tolerance": 1e-8}
    found = run(smooth, problem, Shift(), method, **options)["analysis"]["u"]
    assert_allclose(found, problem.posterior()[0], atol=1e-6)


def test_a_model_that_cannot_take_members_is_called_on_each_state():
    problem = Linear(noisy=False)

    def model(state, t0, t1):
        return state.assign(u=("x", problem.M @ state["u"].values + problem.forcing))

    assert_allclose(moments(run(cycle, problem, model, "ekf")), problem.lagged(0)[:, 1:], atol=1e-8)


def test_a_model_that_takes_members_gets_them_together():
    problem, shapes = Linear(), []

    def model(state, t0, t1):
        shapes.append((t1, state["u"].shape))
        return problem.model(state, t0, t1)

    run(cycle, problem, model, "ukf")
    assert [shape for time, shape in shapes if time == 3] == [(9, 4)]


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_an_operator_for_one_state_does_not_sum_over_members(method):
    initial = xr.Dataset({"u": ("part", [1.0, 2, 3])}, {"time": 0.0})
    obs = pd.DataFrame({"time": [1.0], "total": [10.0], "total_error": [1.0]})
    operators = {"total": lambda ds: ds["u"].sum()}
    found = cycle(persistence, initial, obs, method, background_error=1.0, operators=operators)
    assert_allclose(found["analysis"]["u"][0], np.array([1, 2, 3]) + (10 - 6) / (3 + 1))


def test_differences_suit_a_model_in_single_precision():
    problem = Linear()

    def model(state, t0, t1):
        return problem.model(state.astype(np.float32), t0, t1).astype(np.float32)

    assert_allclose(moments(run(cycle, problem, model, "ekf")), problem.lagged(0)[:, 1:], atol=1e-4)


@pytest.mark.parametrize(("door", "method"), [(cycle, "ekf"), (smooth, "rts")])
def test_differences_refuse_a_model_with_noise(door, method):
    problem, random = Linear(), np.random.default_rng(0)

    def model(state, t0, t1):
        return problem.model(state, t0, t1) + 1e-3 * random.normal()

    with pytest.raises(XdaError, match=r"different answers.*model_error"):
        run(door, problem, model, method)


def test_whole_times_reach_the_model_as_integers():
    def model(state, t0, t1):
        return state + len(range(t0, t1))

    obs = pd.DataFrame({"time": [2, 5], "a": [2.0, 5.0], "a_error": 1.0})
    result = cycle(model, xr.Dataset({"a": 0.0}, {"time": 0}), obs, "kf", background_error=1.0)
    assert_allclose(result["forecast"]["a"], [2, 5])


@pytest.mark.parametrize("method", ["oi", "3dvar"])
def test_values_with_no_position_are_not_correlated_by_their_order(method):
    initial = xr.Dataset({"u": ("species", np.zeros(3))}, {"time": 0.0})
    obs = pd.DataFrame({"time": [1.0], "species": [1], "u": [2.0], "u_error": [1.0]})
    found = cycle(persistence, initial, obs, method, background_error=1.0)["analysis"]["u"]
    assert_allclose(found[0], [0, 1, 0], atol=1e-12)


@pytest.mark.parametrize(("door", "method"), [(cycle, "letkf"), (smooth, "enks"), (smooth, "es")])
def test_members_that_span_the_state_are_not_localized_by_default(door, method):
    problem = Linear(noisy=False)
    exact = problem.lagged(0)[:, 1:] if door is cycle else problem.posterior()
    result = door(problem.model, problem.initial(6), problem.obs, method, at=problem.at)
    assert_allclose(moments(result), exact, atol=1e-8)


@pytest.mark.parametrize("method", ["seek", "rrsqrt"])
def test_a_rank_that_would_ignore_observations_is_reported(method):
    problem = Linear(noisy=False)
    with pytest.warns(XdaWarning, match="keeps 50% of the variance, and 2 of 4 values"):
        cycle(persistence, problem.initial(), problem.obs, method, background_error=1.0, rank=2)


@pytest.mark.parametrize(
    "form",
    [
        lambda state: state.expand_dims("time"),
        lambda state: xr.DataTree(state),
        lambda state: state.rename(time="valid_time"),
        lambda state: state.assign_coords(time=-6.0, valid_time=0.0),
    ],
)
def test_the_initial_time_may_come_in_other_forms(form):
    problem = Linear()
    options = problem.options(background_error=problem.B)
    result = cycle(problem.model, form(problem.initial()), problem.obs, "kf", **options)
    assert_allclose(moments(result), problem.lagged(0)[:, 1:], atol=1e-8)


def test_mistakes_in_the_set_up_are_reported_at_the_first_analysis():
    obs = pd.DataFrame({"time": [1.0], "x": [0.5], "u": [15.0], "u_error": [1.0]})
    coords = {"x": [0.0, 1], "time": 0.0}
    same = xr.Dataset({"u": (("member", "x"), np.full((3, 2), 14.0), {"units": "K"})}, coords)
    with pytest.warns(XdaWarning, match="no spread at the observations of 'u'"):
        cycle(persistence, same, obs)
    with pytest.warns(XdaWarning, match="do not differ at any observation of 'u'"):
        same.xda.analyze(obs, "etkf")
    kelvin = same.copy(data={"u": 288 + np.arange(6.0).reshape(3, 2)})
    with pytest.warns(XdaWarning, match="°C against K"):
        cycle(persistence, kelvin, obs)


def test_a_parameter_beside_a_grid_is_observed_through_an_operator():
    initial = xr.Dataset({"u": ("x", [0.0, 0]), "rate": 0.0}, {"x": [0.0, 1], "time": 0.0})
    obs = pd.DataFrame({"time": [1.0], "x": [0.5], "u": [0.0], "rate": [2.0]})
    options = {"background_error": 1.0, "obs_error": 1.0}
    with pytest.warns(XdaWarning, match="'rate' is not assimilated"):
        cycle(persistence, initial, obs, "kf", **options)
    operators = {"rate": lambda ds: ds["rate"] + xr.zeros_like(ds["u"])}
    result = cycle(persistence, initial, obs, "kf", operators=operators, **options)
    assert_allclose(result["analysis"]["rate"], [1])


@pytest.mark.parametrize("chunks", [None, {"x": 2}])
def test_nudging_turns_a_direction_the_shorter_way(chunks):
    field = ("x", [350.0, 350, 10], {"standard_name": "wind_from_direction", "units": "degree"})
    initial = xr.Dataset({"d": field}, {"x": [0, 1, 2], "time": 0})
    initial = initial.chunk(chunks) if chunks else initial
    obs = pd.DataFrame({"time": 1, "x": [1, 2], "d": [20.0, 340]})
    result, turned = cycle(persistence, initial, obs, "nudging", radius=0.9), 30 * (1 - np.exp(-1))
    assert_allclose(result["analysis"]["d"][0], [350, turned - 10, 370 - turned])


def test_4dvar_takes_a_model_error_of_zero():
    problem = shifting()
    found = run(smooth, problem, Shift(), "4dvar", model_error=0, tolerance=1e-8)["analysis"]["u"]
    assert_allclose(found, problem.posterior()[0], atol=1e-6)


def test_members_keep_their_own_masked_values_and_may_not_lack_others():
    u = np.arange(12.0).reshape(4, 3)
    initial = xr.Dataset({"u": (("member", "x"), u), "wet": ("x", [1, 1, 0])}, {"x": [0.0, 1, 2]})
    initial = initial.assign_coords(time=0.0).xda.assign_roles(mask="wet")
    obs = pd.DataFrame({"time": [1.0], "x": [0.0], "u": [4.0], "u_error": [9.0]})
    assert_allclose(cycle(persistence, initial, obs, "ienks")["analysis"]["u"][0, :, 2], u[:, 2])
    u[2, 1] = np.nan
    with pytest.raises(XdaError, match="not finite, in the members at positions '2'"):
        cycle(persistence, initial, obs, "ienks")


@pytest.mark.parametrize(("drift", "warnings"), [(0.1, 0), (3.0, 1)])
def test_a_method_with_no_spread_diverges_beyond_the_scatter_of_the_values(
    drift, warnings, recwarn
):
    time = np.arange(1.0, 31)
    obs = pd.DataFrame({"time": time, "a": np.sin(time / 5)})
    initial = xr.Dataset({"a": 0.0}, {"time": 0.0})
    cycle(lambda state, *_: state + drift, initial, obs, "nudging")
    assert sum("own scatter" in str(each.message) for each in recwarn) == warnings
