"""The shared options over several times."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg

import xda
from tests.scene import (
    CORRELATED,
    Persistence,
    Scene,
    analysis,
    calls,
    close,
    flat,
    kalman,
    labelled,
    mean,
    named,
)

SCENE, AT = Scene(), [1.0, 2.0, 3.0]
THRICE = pd.concat([SCENE.table.assign(time=t, value=SCENE.y + np.sin(t) / 2) for t in AT])
THRICE = replace(SCENE, table=THRICE)
R = linalg.block_diag(*[SCENE.R(correlated=True)] * 3)
FORMS = {
    "model": CORRELATED,
    "groups": CORRELATED | {"by": "platform"},
    "one-time": SCENE.correlation(),
    "all-times": linalg.block_diag(*[SCENE.correlation()] * 3),
}


def carries_its_covariance(call):
    return call.use == "smooth" or str(call) in ("cycle-kf", "cycle-etkf", "cycle-ienks")


@calls(where=carries_its_covariance)
@pytest.mark.parametrize("form", FORMS)
def test_errors_are_correlated_within_each_time(call, form):
    scene = replace(THRICE, table=THRICE.table.assign(platform="a"))
    result = call.run(scene, at=AT, obs_correlation=FORMS[form])
    close(mean(result), kalman(SCENE.x, SCENE.B, scene.H, R, scene.y)[0])


@named("kf", "cycle-etkf", "enks", "smooth-4dvar", "smooth-es")
def test_a_matrix_that_ties_times_together_is_used_or_warned_of(call):
    matrix = np.kron(0.5 + 0.5 * np.eye(3), SCENE.correlation())
    if call.kind is xda.ES:
        errors = matrix * np.outer(THRICE.table["error"], THRICE.table["error"])
        result = call.run(THRICE, at=AT, obs_correlation=matrix)
    else:
        with pytest.warns(xda.XdaWarning, match="between times"):
            errors, result = R, call.run(THRICE, at=AT, obs_correlation=matrix)
    close(mean(result), kalman(SCENE.x, SCENE.B, THRICE.H, errors, THRICE.y)[0])


@named("pf", "weighted_enkf")
def test_particles_with_model_error_and_correlated_errors_near_the_kalman_answer(call):
    scene = Scene(np.repeat(SCENE.x[:, None], 4000, axis=1), SCENE.table.assign(x=[0, 0.1] * 3))
    result = call.run(scene, model_error=SCENE.B, obs_correlation=CORRELATED)
    x, P = scene.kalman(SCENE.B, correlated=True)
    sampling = np.sqrt(np.diag(P) / float(result["diagnostics"]["effective_size"][-1]))
    assert np.abs((mean(result) - x) / sampling).max() < 4
    assert np.abs((scene.kalman(SCENE.B)[0] - x) / sampling).max() > 8


class Failing(Persistence):
    def __call__(self, state, t0, t1):
        if t1 == 3:
            raise RuntimeError("a power cut")
        return state


@calls(where=lambda call: call.use == "cycle")
def test_a_store_resumes_with_every_option(call, tmp_path):
    options = {"obs_correlation": CORRELATED, "inflation": "adaptive", "at": AT}
    options |= {"localization": xda.Localization(radius=3.0, vertical_radius=180.0), "radius": ...}
    options |= {} if call.is_static else {"additive": 0.1, "rtps": 0.3, "rotate": True}
    options |= {"qc": [{"superob": 1.0}]}
    if call.has("background_error") and not call.has("ensemble_weight"):
        members = xda.Covariance.from_ensemble(labelled(SCENE.X, None), xda.Localization(radius=3))
        options["background_error"] = 0.5 * members + xda.Covariance(0.5, length_scale=1.5)
    if call.kind is xda.EAKF:
        del options["obs_correlation"]  # which it refuses under localization
    if call.has("tolerance"):
        options["tolerance"] = 0.01
    options = {name: each for name, each in options.items() if call.has(name) or name == "at"}
    with pytest.raises(xda.XdaError, match="a power cut"):
        call.run(THRICE, **options, model=Failing(), store=tmp_path / "run")
    resumed = call.run(THRICE, **options, store=tmp_path / "run")
    close(analysis(resumed), analysis(call.run(THRICE, **options)), 0)


@pytest.mark.parametrize(
    "other",
    [
        0.6 * xda.Covariance.from_ensemble(labelled(SCENE.X, None)),
        0.5 * xda.Covariance.from_ensemble(labelled(SCENE.X[::-1], None)),
        0.5 * xda.Covariance.from_ensemble(labelled(SCENE.X, None), xda.Localization(radius=3)),
    ],
    ids=["weight", "members", "taper"],
)
def test_a_store_refuses_another_covariance(other, tmp_path):
    def run(B):
        initial, store = labelled(SCENE.x, 0.0), tmp_path / "run"
        return xda.cycle(
            Persistence(), initial, THRICE.table, "kf", background_error=B, store=store
        )

    run(0.5 * xda.Covariance.from_ensemble(labelled(SCENE.X, None)))
    with pytest.raises(xda.XdaError, match="other method or options"):
        run(other)


@named("kf", "ukf", "rrsqrt", "cycle-etkf", "ienks", "cycle-particle_flow", "enks")
def test_inflation_comes_before_each_analysis(call):
    x, P = SCENE.x, SCENE.B
    for y in THRICE.y.reshape(3, -1):
        x, P = kalman(x, 1.2**2 * P, SCENE.H, SCENE.R(), y)
    close(mean(call.run(THRICE, at=AT, inflation=1.2)), x)


def test_a_variational_smoother_far_from_its_first_guess_has_not_diverged():
    """Its forecast is the free run, which sees no observation however good the analysis is."""
    table = pd.DataFrame({"time": np.arange(1.0, 26), "x": 0, "u": 30.0, "u_error": 1.0})
    table["u"] += np.random.default_rng(0).normal(size=25)
    model = xda.models.Linear([[1.0]])
    result = xda.smooth(model, model.initial([0.0]), table, "4dvar", background_error=50)
    close(result["analysis"]["u"], table["u"].sum() / (25 + 1 / 50**2))


def test_a_result_with_a_missing_date_of_another_calendar_saves(tmp_path):
    dates = xr.date_range("2000-02-28", periods=3, calendar="360_day", use_cftime=True)
    table = SCENE.table[:3].assign(time=[dates[1], None, dates[2]])
    with pytest.warns(xda.XdaWarning):
        result = xda.cycle(Persistence(), labelled(SCENE.X, dates[0]), table, "etkf")
    result.to_netcdf(tmp_path / "result.nc")
    with xr.open_datatree(tmp_path / "result.nc") as saved:
        close(flat(saved["analysis"].to_dataset()), analysis(result), 0)
