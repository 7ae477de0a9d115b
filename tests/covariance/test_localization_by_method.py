"""Each option of `Localization`, and correlated errors under it, in each method that has it."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import xda
from tests import oracle
from tests.scene import (
    CORRELATED,
    MEMBERS,
    NODES,
    VALUES,
    Scene,
    analysis,
    apart,
    calls,
    close,
    flat,
    gaussian,
    is_exact,
    kalman,
    mean,
    named,
    weights,
)

SCENE = Scene()
LOCAL = {
    "vertical": {"radius": 3.0, "vertical_radius": 180.0},
    "time": {"radius": 3.0, "time_radius": 0.7},
    "max_obs": {"radius": 4.0, "max_obs": 2},
    "by-variable": {"radius": {"u": 3.0, "v": 1.5}},
    "field": {"radius": xr.DataArray([1.5, 2, 3, 2.5, 4], {"x": NODES})},
    "influence": {"radius": 3.0, "influence": {"u": ["u"]}},
}
each_option = pytest.mark.parametrize("local", LOCAL.values(), ids=LOCAL)
SQUARE_ROOTS = ("letkf", "enks", "smooth-es", "ienks")


def tapers_errors(call):
    return is_exact(call) and call.kind.name not in ("eakf", "hybrid")


def assert_local(call, result, expected):
    close(mean(result), expected.mean(axis=1))
    if {call.kind.name, str(call)} & set(SQUARE_ROOTS):
        close(analysis(result), expected)


@calls("taper", where=tapers_errors)
@each_option
def test_each_value_has_its_own_analysis(call, local):
    # This smoother takes each observation to be at the time of its step.
    table = SCENE.table.assign(time=1.0) if str(call) == "smooth-es" else SCENE.table
    assert_local(call, call.run(SCENE, **local), SCENE.local(weights(VALUES, table, **local)))


@calls("taper", where=tapers_errors)
def test_correlated_errors_are_those_of_the_observations_in_reach(call):
    result = call.run(SCENE, **LOCAL["vertical"], obs_correlation=CORRELATED)
    rho = weights(VALUES, SCENE.table, **LOCAL["vertical"])
    assert_local(call, result, SCENE.local(rho, correlated=True))


@named("denkf", "local_pf", "enkf_n")
def test_correlated_errors_in_the_other_local_filters(call):
    result = analysis(call.run(SCENE, radius=3.0, obs_correlation=CORRELATED))
    columns = SCENE.columns(weights(VALUES, SCENE.table, radius=3.0), correlated=True)
    for after, before, (S, d) in zip(result, SCENE.X, columns, strict=True):
        a, gain = oracle.anomalies(before), S.T @ np.linalg.inv(S @ S.T + np.eye(len(S)))
        if call.kind is xda.DEnKF:
            close(after, before + a @ gain @ (d[:, None] - S / 2))
        elif call.kind is xda.LocalPF:
            likelihood = np.exp(-(MEMBERS - 1) / 2 * np.sum((d[:, None] - S) ** 2, axis=0))
            close(after.mean(), np.average(before, weights=likelihood))
        else:  # its algebra is tested apart; here it must be given the right S and d
            close(after, before.mean() + a @ xda.EnKFN().transform(S, d))


def cressman(distance, radius):
    return np.maximum((radius**2 - distance**2) / (radius**2 + distance**2), 0)


def barnes(distance, radius):
    return oracle.taper_weights(distance, radius, "gaussian")


@named("cressman", "barnes", "nudging")
@pytest.mark.parametrize("option", [name for name in LOCAL if name != "influence"])
def test_successive_corrections_take_the_weighted_mean(call, option):
    expected, d = SCENE.x, SCENE.y - SCENE.H @ SCENE.x
    taper, once = (barnes, {"passes": 1}) if call.kind is xda.Barnes else (cressman, {})
    local = LOCAL[option] | {"influence": {"u": ["u"], "v": ["v"]}}
    rho = weights(VALUES, SCENE.table, taper, **local)
    share = 1 - np.exp(-1) if call.kind is xda.Nudging else 1
    expected += share * rho @ d / np.maximum(rho.sum(axis=1), 1e-300)
    close(mean(call.run(SCENE, **LOCAL[option], **once)), expected)


@named("hybrid")
@pytest.mark.parametrize("option", ["vertical", "time", "influence"])
def test_the_hybrid_tapers_its_members_covariance(call, option):
    local, H, table = LOCAL[option], SCENE.H, SCENE.table
    plain = {name: value for name, value in local.items() if name != "influence"}
    among = weights(table, table, **{k: each for k, each in plain.items() if k != "time_radius"})
    among *= oracle.taper_weights(apart(table, table, "time"), local.get("time_radius"))
    BH = 0.6 * weights(VALUES, table, **plain) * (SCENE.B @ H.T) + 0.4 * gaussian(1.5) @ H.T
    HBH = 0.6 * among * (H @ SCENE.B @ H.T) + 0.4 * H @ gaussian(1.5) @ H.T + SCENE.R()
    allowed = weights(VALUES, table, influence=local.get("influence", {})) > 0
    d = SCENE.y - H @ SCENE.x
    increment = [
        row[own] @ np.linalg.solve(HBH[np.ix_(own, own)], d[own])
        for row, own in zip(BH, allowed, strict=True)
    ]
    close(mean(call.run(SCENE, ensemble_weight=0.6, **local)), SCENE.x + increment)


@named("hybrid")
@pytest.mark.parametrize("option", ["max_obs", "field"])
def test_the_hybrid_says_why_it_cannot_take_a_taper_that_is_no_correlation(call, option):
    with pytest.raises(xda.XdaError, match="would no longer be one"):
        call.run(SCENE, **LOCAL[option])


@named("oi")
def test_the_nearest_observations_of_oi_keep_their_correlation(call):
    options = {"background_error": 1.0, "length_scale": 1.5, "max_obs": 2}
    result = call.run(SCENE, **options, obs_correlation=CORRELATED)
    near = weights(VALUES, SCENE.table, max_obs=2, influence={"u": ["u"], "v": ["v"]}) > 0
    R = SCENE.R(correlated=True)
    for value, own in enumerate(near):
        x, _ = kalman(SCENE.x, gaussian(1.5), SCENE.H[own], R[np.ix_(own, own)], SCENE.y[own])
        close(mean(result)[value], x[value])


@named("enks", "smooth-es")
def test_a_smoother_tapers_how_far_back_an_observation_counts(call):
    scene, local = replace(SCENE, table=SCENE.table.assign(time=1.0)), LOCAL["vertical"]
    result = call.run(scene, **local, time_radius=2.5, influence={"u": ["u"]})
    rho = weights(VALUES, scene.table, **local, influence={"u": ["u"]})
    earlier = flat(result["analysis"].to_dataset().isel(time=0))
    close(earlier, scene.local(rho * oracle.taper_weights(np.ones(1), 2.5)))
    close(analysis(result), scene.local(rho))


@named("cressman", "nudging")
def test_a_localization_with_an_option_that_has_no_meaning_is_refused(call):
    with pytest.raises(xda.XdaError, match="its own weights"):
        call.run(SCENE, radius=..., localization=xda.Localization(radius=2, taper="boxcar"))
