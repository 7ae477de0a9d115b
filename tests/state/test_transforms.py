"""Under "log", the exponential of a linear problem has the exponential of its answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests.scene import (
    CORRELATED,
    Scene,
    analysis,
    calls,
    close,
    flat,
    gaussian,
    is_exact,
    kalman,
    labelled,
    named,
)
from xda.cli.flags import parse

LOGS = Scene()
LOGS = Scene(LOGS.X / 4 - 1, LOGS.table.assign(value=LOGS.y / 4 - 1, error=LOGS.table["error"] / 4))
TABLE = LOGS.table.assign(value=np.exp(LOGS.y), error=LOGS.table["error"] * np.exp(LOGS.y))
BOTH = {"u": "log", "v": "log"}


def run(call, **options):
    """In `invert` a transform concerns the parameters alone, so forward takes the logarithm."""
    options = call.options(LOGS, transforms=BOTH, **options)
    options |= {"ensemble": np.exp(options["ensemble"])} if "ensemble" in options else {}
    scene = LOGS if call.use == "invert" else replace(LOGS, table=TABLE)
    return call.pose(scene, np.exp(call.state(LOGS)), call.kind.name, seen=np.log, **options)


def log_mean(result):
    return np.log(analysis(result)).mean(axis=1)


@calls(where=lambda call: is_exact(call) and str(call) != "analyze-particle_flow")
def test_the_kalman_answer_on_the_scale_and_errors_in_units(call):
    options = {"inflation": 1.2} if call.has("inflation") else {}
    result = run(call, obs_correlation=CORRELATED, **options)
    wide = LOGS.widened(options.get("inflation", 1))
    x, P = wide.kalman(correlated=True)
    close(log_mean(result), x)
    if "u_error" not in (diagnostics := result["diagnostics"].to_dataset()):
        return
    if call.has_members:
        close(flat(diagnostics, "_error")[:, 0], analysis(result).std(axis=1, ddof=1))
    elif not call.is_static:
        spread = np.exp(LOGS.x) * np.sqrt(np.diag(wide.B))
        close(flat(diagnostics, "_error")[:, 0], np.exp(x) * np.sqrt(np.diag(P)))
        close(flat(diagnostics, "_background_error")[:, 0], spread)
        close(result["observations"]["background_spread"], LOGS.H @ spread)


@named("analyze-oi", "analyze-3dvar")
def test_an_analytic_covariance_is_on_the_scale_and_its_errors_in_units(call):
    result = run(call, background_error=0.25, length_scale=1.5)
    x, P = LOGS.kalman(gaussian(1.5) / 16)
    close(log_mean(result), x)
    close(flat(result["diagnostics"].to_dataset(), "_error")[:, 0], np.exp(x) * np.diag(P) ** 0.5)
    close(result["observations"]["background_spread"], LOGS.H @ np.exp(LOGS.x) / 4)


@named("weighted_enkf")
def test_particles_are_proposed_on_the_scale(call):
    result, plain = run(call, model_error=1.0), call.run(LOGS, model_error=1.0)
    close(np.log(analysis(result)), analysis(plain))
    close(result["analysis"]["weight"], plain["analysis"]["weight"])


@named("pf")
def test_particles_are_weighed_on_the_scale(call):
    misfit = LOGS.y[:, None] - LOGS.H @ LOGS.X
    likelihood = np.exp(-np.sum(misfit * np.linalg.solve(LOGS.R(True), misfit), axis=0) / 2)
    result = run(call, obs_correlation=CORRELATED)
    close(result["analysis"]["weight"][-1], likelihood / likelihood.sum())


class Power:
    """x′ = 1.1 x^0.8, which is linear in the logarithm. Its derivatives are in physical units."""

    def __call__(self, state, t0, t1):
        return 1.1 * state**0.8

    def tangent(self, state, change, t0, t1):
        return 0.88 * state**-0.2 * change

    adjoint = tangent


@calls("background_error", "model_error", where=lambda call: not call.has("members"))
@pytest.mark.parametrize("most", [128, 0], ids=["direct", "iterative"])
def test_the_models_own_derivatives_follow_the_chain_rule(call, most, monkeypatch):
    monkeypatch.setattr("xda.methods.var4d_cost.MOST_DIRECTIONS", most)
    x, _ = kalman(0.8 * LOGS.x + np.log(1.1), 0.64 * LOGS.B, LOGS.H, LOGS.R(), LOGS.y)
    close(log_mean(run(call, model=Power())), x)


@named("oi", "3dvar", "enoi", "etkf", "ekf", "4dvar")
def test_an_operator_is_given_physical_values(call):
    """The product of two variables is linear in their logarithms."""
    H = sum(replace(LOGS, table=LOGS.table.assign(variable=name)).H for name in BOTH)
    y, error = 2 * LOGS.y, LOGS.table["error"]
    table = LOGS.table.assign(variable="product", value=np.exp(y), error=error * np.exp(y))
    options = {"operators": {"product": lambda ds: ds["u"] * ds["v"]}}
    options |= {"transforms": BOTH | {"product": "log"}}
    options |= {"ensemble": labelled(np.exp(LOGS.X + 3), None)} if call.is_static else {}
    kinds = [({}, LOGS.B)]
    if call.has("length_scale"):
        analytic = xda.Covariance(0.25, length_scale=1.5)
        kinds.append(({"background_error": analytic}, gaussian(1.5) / 16))
    for stated, B in kinds:
        result = call.run(replace(LOGS, table=table), np.exp(call.state(LOGS)), **options, **stated)
        close(log_mean(result), kalman(LOGS.x, B, H, LOGS.R(), y)[0])


@named("analyze-letkf", "analyze-eakf", "analyze-denkf", "enks")
def test_the_kalman_answer_in_square_roots(call):
    roots = Scene(LOGS.X + 5, LOGS.table.assign(value=LOGS.y + 5))
    table = roots.table.assign(value=roots.y**2, error=2 * roots.y * roots.table["error"])
    options = call.options(roots, transforms={"u": "sqrt", "v": "sqrt"})
    state = call.state(roots) ** 2
    result = call.pose(replace(roots, table=table), state, call.kind.name, **options)
    close(np.sqrt(analysis(result)).mean(axis=1), roots.kalman()[0], 1e-6)


def line(values, name="rain"):
    return xr.Dataset({name: ("x", np.array(values, float))}, {"x": np.arange(len(values))})


@pytest.mark.parametrize("operators", [None, {"rain": lambda ds: ds["rain"]}], ids=["direct", "H"])
@pytest.mark.parametrize(("name", "power", "unit"), [("sqrt", 0.5, 1), ("boxcox:0.25", 0.25, 4)])
def test_a_dry_background_takes_rain_under_a_power(name, power, unit, operators):
    obs = pd.DataFrame({"x": [0], "rain": 4.0, "error": 0.5})
    options = {"length_scale": 0.01, "background_error": 1.0, "operators": operators}
    result = line([0, 0]).xda.analyze(obs, "oi", transforms={"rain": name}, **options)
    error = 0.5 * unit * power * 4 ** (power - 1)
    close(result["rain"], [(4**power / (1 + error**2)) ** (1 / power), 0])


def test_negative_roots_go_to_zero():
    obs = pd.DataFrame({"x": [0], "rain": 0.0, "error": 0.01})
    options = {"length_scale": 50, "background_error": 1.0, "transforms": {"rain": "sqrt"}}
    result = line([9, 1, 0]).xda.analyze(obs, "oi", **options)["rain"].values
    assert 0 < result[0] < 0.01 and list(result[1:]) == [0, 0]


@pytest.mark.parametrize("name", ["boxcox", "boxcox:2", "boxcox:-1", "boxcox:nan", "root", 0.5])
def test_an_unknown_transform_is_refused_with_an_example(name):
    with pytest.raises(xda.XdaError, match=r"boxcox:0\.3"):
        xda.OI(transforms={"rain": name})


def test_box_cox_survives_the_command_line():
    assert parse("rain=boxcox:0.3") == {"rain": "boxcox:0.3"}
