"""Each kind of `Covariance`, as background_error and as model_error."""

from dataclasses import replace

import numpy as np
import pytest

import xda
from tests.scene import (
    VALUES,
    Scene,
    analysis,
    apart,
    calls,
    close,
    flat,
    gaussian,
    labelled,
    mean,
    named,
    weights,
)

SCENE, LOCAL = Scene(), {"radius": 3.0, "vertical_radius": 180.0}
DEVIATION = np.where(VALUES["variable"] == "u", 1.2, 0.7)
ANALYTIC = xda.Covariance({"u": 1.2, "v": 0.7}, length_scale=1.5, vertical_length_scale=80.0)
MEMBERS = labelled(SCENE.X - 50, None)  # their mean must not matter
TAPERED = xda.Covariance.from_ensemble(MEMBERS, xda.Localization(**LOCAL))
MATRIX = xda.Covariance.from_matrix(SCENE.B)
A = gaussian(1.5, 80.0) * np.outer(DEVIATION, DEVIATION)
T = weights(VALUES, VALUES, **LOCAL) * SCENE.B
KINDS = {
    "analytic": (ANALYTIC, A),
    "ensemble": (xda.Covariance.from_ensemble(MEMBERS), SCENE.B),
    "tapered": (TAPERED, T),
    "matrix": (MATRIX, SCENE.B),
    "weighted": (0.5 * ANALYTIC, A / 2),
    "weighted-tapered": (TAPERED * 2, 2 * T),
    "hybrid": (0.3 * ANALYTIC + np.float64(0.7) * TAPERED, 0.3 * A + 0.7 * T),
    "two-analytic": (ANALYTIC + xda.Covariance(0.5, length_scale=3), A + gaussian(3) / 4),
    "three": (ANALYTIC + 0.5 * TAPERED + 0.2 * MATRIX, A + T / 2 + SCENE.B / 5),
}
each_kind = pytest.mark.parametrize(("covariance", "B"), KINDS.values(), ids=KINDS)


@named("oi", "3dvar", "kf", "seek", "smooth-4dvar")
@each_kind
def test_as_background_error(call, covariance, B):
    result, (x, P) = call.run(SCENE, background_error=covariance), SCENE.kalman(B)
    close(mean(result), x)
    if "u_error" in (diagnostics := result["diagnostics"].to_dataset()):
        close(flat(diagnostics, "_background_error")[:, 0], np.sqrt(np.diag(B)))
        error = flat(diagnostics, "_error")[:, 0]
        if not (call.use == "analyze" and len(covariance._terms) > 1 and np.isnan(error).all()):
            close(error, np.sqrt(np.diag(P)))


@named("analyze-oi", "analyze-3dvar")
@each_kind
def test_on_dask_each_member_is_analysed_alone(call, covariance, B, either_solver):
    result = call.run(SCENE, labelled(SCENE.X[:, :3]).chunk(x=2), background_error=covariance)
    expected = [replace(SCENE, X=SCENE.X[:, [each]]).kalman(B)[0] for each in range(3)]
    close(analysis(result), np.transpose(expected))


@named("cycle-oi", "cycle-3dvar")
@pytest.mark.parametrize("kind", ["analytic", "tapered", "hybrid"])
def test_a_cycle_goes_on_past_the_largest_matrix(call, kind, monkeypatch):
    monkeypatch.setattr("xda.covariance.roots.MOST_VALUES", 5)
    covariance, B = KINDS[kind]
    close(mean(call.run(SCENE, background_error=covariance)), SCENE.kalman(B)[0])


@named("oi", "3dvar")
def test_influence_bars_observations_from_a_variables_solve(call):
    local = xda.Localization(**LOCAL, influence={"u": ["u"]})
    result = call.run(SCENE, background_error=xda.Covariance.from_ensemble(MEMBERS, local))
    of_v = replace(SCENE, table=SCENE.table[4:])
    close(mean(result), np.append(SCENE.kalman(T)[0][:10], of_v.kalman(T)[0][10:]))


@named("hybrid")
def test_as_the_analytic_part_of_the_hybrid(call):
    options = {"background_error": ANALYTIC, "length_scale": ..., "ensemble_weight": 0.7}
    close(mean(call.run(SCENE, **options, **LOCAL)), SCENE.kalman(0.3 * A + 0.7 * T)[0])
    with pytest.raises(xda.XdaError, match="is its analytic part"):
        call.run(SCENE, **options | {"background_error": MATRIX})


@named("oi", "3dvar", "kf")
def test_a_covariate_is_a_further_axis(call):
    hills = labelled(np.tile([0.0, 3, 1, 4, 2], 4), None)["u"].isel(height=0, drop=True)
    values = VALUES.assign(hills=np.tile(hills, 4))
    B = gaussian(1.5) * np.exp(-((apart(values, values, "hills") / 2) ** 2) / 2)
    covariance = xda.Covariance(1.0, length_scale=1.5, covariate=hills, covariate_scale=2.0)
    close(mean(call.run(SCENE, background_error=covariance)), SCENE.kalman(B)[0])


@named("oi", "3dvar")
def test_time_is_a_further_axis(call):
    table, H = SCENE.table, SCENE.H
    BH = gaussian(1.5) @ H.T * np.exp(-(((table["time"].to_numpy() - 1) / 0.4) ** 2) / 2)
    HBH = H @ gaussian(1.5) @ H.T * np.exp(-((apart(table, table, "time") / 0.4) ** 2) / 2)
    result = call.run(SCENE, background_error=xda.Covariance(1.0, length_scale=1.5, time_scale=0.4))
    close(mean(result), SCENE.x + BH @ np.linalg.solve(HBH + SCENE.R(), SCENE.y - H @ SCENE.x))


@named("kf", "rts", "smooth-weak_4dvar")
@each_kind
def test_as_model_error(call, covariance, B):
    close(mean(call.run(SCENE, model_error=covariance)), SCENE.kalman(SCENE.B + B)[0])


@named("cycle-etkf", "pf")
def test_members_draw_their_model_error_from_it(call):
    covariance, Q = KINDS["hybrid"]
    scene = Scene(np.full((len(VALUES), 1500), 10.0), SCENE.table[:1])
    drawn = flat(call.run(scene, model_error=covariance)["forecast"].to_dataset())
    assert np.abs(np.cov(drawn) - Q).max() < 4.5 * Q.max() * np.sqrt(2 / 1500)


@calls("length_scale", "background_error")
def test_a_whole_covariance_leaves_no_room_for_the_flat_options(call):
    with pytest.raises(xda.XdaError, match="no room for"):
        call.run(SCENE, background_error=ANALYTIC, length_scale=2)


@named("analyze-oi", "analyze-3dvar", "cycle-oi")
def test_a_stated_covariance_warns_when_it_collapses_an_ensemble(call):
    scene = replace(SCENE, table=SCENE.table.assign(error=0.05))
    state = labelled(SCENE.X, call.state(SCENE)["time"].item())
    with pytest.warns(xda.XdaWarning, match="draws every member"):
        call.run(scene, state, background_error=ANALYTIC)
    call.run(SCENE, state, background_error=ANALYTIC)
