"""Inflation and relaxation, in each method that has them."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import xda
from tests import oracle
from tests.scene import (
    NODES,
    VALUES,
    Scene,
    analysis,
    calls,
    close,
    flat,
    is_exact,
    kalman,
    labelled,
    mean,
    named,
)

SCENE = Scene()
FIELD = xr.DataArray([1.0, 1.1, 1.5, 1.2, 1.3], {"x": NODES})
ON_VALUES, IS_U = np.tile(FIELD, 4), (VALUES["variable"] == "u").to_numpy()
FACTORS = {
    "number": (1.3, 1.3),
    "field": (FIELD, ON_VALUES),
    "mapping": ({"u": FIELD, "v": 1.4}, np.where(IS_U, ON_VALUES, 1.4)),
}


def updates_members(call):
    return is_exact(call) and call.has_members


@calls("inflation", where=is_exact)
@pytest.mark.parametrize("form", FACTORS)
def test_inflation_multiplies_the_anomalies(call, form):
    option, factor = FACTORS[form]
    close(mean(call.run(SCENE, inflation=option)), SCENE.widened(factor).kalman()[0])


@calls("inflation", where=is_exact)
def test_adaptive_inflation_is_the_factor_that_it_records(call):
    scene = replace(SCENE, table=SCENE.table.assign(value=10 + 2.8 * (-1) ** np.arange(6)))
    result = call.run(scene, inflation="adaptive")
    if "inflation" in result["diagnostics"]:
        factor = float(result["diagnostics"]["inflation"][-1])
    else:
        factor = float(result.attrs["xda_inflation"])
    assert factor > 1.005
    close(mean(result), scene.widened(factor).kalman()[0])


@calls("additive", where=updates_members)
def test_a_pool_of_perturbations_is_added_to_the_background(call):
    """The background has no spread to speak of, so the order of the draws does not matter."""
    scene = replace(SCENE, X=oracle.inflate(SCENE.X, 1e-8))
    result = call.run(scene, additive=labelled(SCENE.X, None))
    close(mean(result), SCENE.kalman()[0])


@calls("rtps", where=updates_members)
def test_relaxation_and_rotation(call):
    plain, before = analysis(call.run(SCENE)), oracle.anomalies(SCENE.X)
    after = 0.3 * before + 0.7 * oracle.anomalies(plain)
    after *= 0.6 + 0.4 * before.std(axis=1, keepdims=True) / after.std(axis=1, keepdims=True)
    expected = plain.mean(axis=1, keepdims=True) + after
    close(analysis(call.run(SCENE, rtpp=0.3, rtps=0.4)), expected)
    rotated = analysis(call.run(SCENE, rtpp=0.3, rtps=0.4, rotate=True))
    close(rotated.mean(axis=1), expected.mean(axis=1))
    close(np.cov(rotated), np.cov(expected))
    assert np.abs(rotated - expected).max() > 0.5


@calls("rotate", where=updates_members)
def test_rotation_keeps_the_covariance_with_variables_that_are_left_out(call):
    scene = replace(SCENE, table=SCENE.table[:4])
    if call.use == "cycle" and call.has("tolerance"):  # it carries the estimated variables alone
        with pytest.warns(xda.XdaWarning, match="does not carry 'v'"):
            call.run(scene, variables="u", rotate=True)
        return
    plain, rotated = (call.run(scene, variables="u", rotate=each) for each in (False, True))
    close(np.cov(analysis(rotated)), np.cov(analysis(plain)))


@named("enks")
def test_earlier_states_are_rotated_with_the_latest(call):
    def joint(result):
        states = result["analysis"].to_dataset()
        return np.cov(np.vstack([flat(states.isel(time=each)) for each in (0, 1)]))

    close(joint(call.run(SCENE, rotate=True)), joint(call.run(SCENE)))


@named("enoi")
def test_a_static_ensemble_says_why_it_is_not_relaxed(call):
    with pytest.raises(xda.XdaError, match="returns no members"):
        call.run(SCENE, rtps=0.5)


def test_inflation_reaches_supplied_values_on_the_scale_of_their_transform():
    table, H = SCENE.table.assign(variable="seen"), SCENE.H
    table = table.assign(value=np.exp(SCENE.y), error=table["error"] * np.exp(SCENE.y))
    options = {"operators": {"seen": np.exp(H @ SCENE.X).T}, "transforms": {"seen": "log"}}
    result = labelled(SCENE.X).xda.analyze(table, "etkf", inflation=1.3, **options)
    close(flat(result).mean(axis=1), SCENE.widened(1.3).kalman()[0])


class Biased(xda.Operator):
    variables = ("u", "bias")

    def apply(self, state, obs):
        return state["u"].isel(height=0, drop=True) + state["bias"]


@pytest.mark.parametrize("variables", [["u", "v"], ["u", "v", "bias"]], ids=["read", "updated"])
@pytest.mark.parametrize(
    "operator", [lambda ds: ds["u"] + ds["bias"], Biased()], ids=["function", "Operator"]
)
def test_inflation_reaches_a_parameter_that_an_operator_reads(operator, variables):
    scene = replace(SCENE, table=SCENE.table.assign(variable="u", height=0.0))
    bias = np.random.default_rng(2).normal(size=SCENE.X.shape[1])
    state = labelled(SCENE.X).assign(bias=("member", bias))
    options = {"operators": {"seen": operator}, "variables": variables, "inflation": 1.3}
    result = state.xda.analyze(scene.table.assign(variable="seen"), "etkf", **options)
    X, H = np.vstack([SCENE.X, bias]), np.column_stack([scene.H, np.ones(6)])
    x, _ = kalman(X.mean(axis=1), 1.3**2 * np.cov(X), H, scene.R(), scene.y)
    close(flat(result).mean(axis=1), x[:-1])
