"""Checks that merge or drop observations, in each method."""

from dataclasses import replace

import numpy as np
import pytest

import xda
from tests import problems
from tests.scene import Scene, calls, close, is_exact, kalman, labelled, mean, named

SCENE = Scene()
# Rows 0 and 1 share a box, and so do 3 and 4. Row 2 is on the other level.
CROWDED = SCENE.table.assign(variable="u", x=[0.2, 0.4, 0.3, 2.1, 2.4, 4.2], height=0.0, time=1.0)
CROWDED.loc[2, "height"] = 100.0
CROWDED = replace(SCENE, table=CROWDED)
PRECISION = (np.array([0, 0, 1, 2, 2, 3]) == np.arange(4)[:, None]) / CROWDED.R().diagonal()
AVERAGING, R = PRECISION / PRECISION.sum(axis=1)[:, None], np.diag(1 / PRECISION.sum(axis=1))
SUPEROB = {"qc": [{"superob": 1.0}]}


def run(call, scene, **options):
    with pytest.warns(xda.XdaWarning, match="Dropped"):
        return call.run(scene, **options)


def takes_points(call):
    return is_exact(call) and call.use != "invert" and str(call) != "analyze-particle_flow"


@calls(where=takes_points)
def test_a_superobservation_is_the_weighted_mean_of_values_and_of_h(call):
    result = run(call, CROWDED, **SUPEROB)
    close(mean(result), kalman(SCENE.x, SCENE.B, AVERAGING @ CROWDED.H, R, AVERAGING @ SCENE.y)[0])
    assert problems.statuses(result).count("superobbed") == 2


@named("kf", "ukf", "rts", "4dvar", "pf")
def test_superobservations_are_formed_on_the_scale_of_a_transform(call):
    scene = replace(CROWDED, table=CROWDED.table.assign(error=3 * CROWDED.table["error"]))
    options = {} if call.has_members else {"background_error": SCENE.B / 1e4}
    result = run(call, scene, transforms={"u": "log"}, **SUPEROB, **options)
    precision = PRECISION * SCENE.y**2 / 9
    A, errors = precision / precision.sum(axis=1)[:, None], np.diag(1 / precision.sum(axis=1))
    if call.has_members:
        misfit = A @ (np.log(SCENE.y)[:, None] - np.log(scene.H @ SCENE.X))
        likelihood = np.exp(-np.sum(misfit**2 / errors.diagonal()[:, None], axis=0) / 2)
        return close(result["analysis"]["weight"][-1], likelihood / likelihood.sum())
    z, seen = np.append(np.log(SCENE.x[:10]), SCENE.x[10:]), scene.H @ SCENE.x
    G = A @ (scene.H * SCENE.x / seen[:, None])
    z, _ = kalman(z, SCENE.B / 1e4, G, errors, A @ np.log(SCENE.y / seen) + G @ z)
    close(np.log(mean(result)[:10]), z[:10], 1e-6)


@pytest.mark.parametrize(("check", "status"), [("thin", "thinned"), ("superob", "superobbed")])
def test_levels_stay_apart_where_h_is_supplied(check, status):
    table, supplied = CROWDED.table.assign(variable="seen"), {"seen": (CROWDED.H @ SCENE.X).T}
    with pytest.warns(xda.XdaWarning, match="Dropped 2"):
        result = labelled(SCENE.X).xda.assimilate(table, "etkf", operators=supplied, qc={check: 1})
    statuses = problems.statuses(result)
    assert (statuses[2], statuses.count(status)) == ("used", 2)


@named("analyze-etkf", "kf", "esmda")
@pytest.mark.parametrize("threshold", [1, 1.0])
def test_a_threshold_of_one_is_not_taken_for_true(call, threshold):
    expected = np.sqrt(np.diag(SCENE.H @ SCENE.B @ SCENE.H.T + SCENE.R()))
    value = SCENE.H @ SCENE.x + expected * [0.9, -1.1, 0.2, 0.3, -0.5, 0.1]
    scene = replace(SCENE, table=SCENE.table.assign(value=value))
    statuses = problems.statuses(run(call, scene, qc=[{"background": threshold}]))
    assert statuses == ["used", "background_check", "used", "used", "used", "used"]
