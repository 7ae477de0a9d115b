"""Under "log", the exponential of a linear problem has the exponential of its answer."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import softmax
from scipy.stats import norm

import xda
from benchmarks import bounded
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
    mean,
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


def lognormal(variance):
    """The RMS of exp(z) − 1."""
    return np.sqrt(np.exp(2 * variance) - 2 * np.exp(variance / 2) + 1)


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
        spread = np.exp(LOGS.x) * lognormal(np.diag(wide.B))
        close(flat(diagnostics, "_error")[:, 0], np.exp(x) * lognormal(np.diag(P)))
        close(flat(diagnostics, "_background_error")[:, 0], spread)
        close(result["observations"]["background_spread"], LOGS.H @ spread)


@named("analyze-oi", "analyze-3dvar")
def test_an_analytic_covariance_is_on_the_scale_and_its_errors_in_units(call):
    result = run(call, background_error=0.25, length_scale=1.5)
    x, P = LOGS.kalman(gaussian(1.5) / 16)
    close(log_mean(result), x)
    error = flat(result["diagnostics"].to_dataset(), "_error")[:, 0]
    close(error, np.exp(x) * lognormal(np.diag(P)))
    close(result["observations"]["background_spread"], LOGS.H @ np.exp(LOGS.x) * lognormal(1 / 16))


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


SCALES = {
    "log": (np.log, np.exp, 3.0),
    "log1p": (np.log1p, np.expm1, 3.0),
    "logit": (lambda x: np.log(x / (1 - x)), lambda z: 1 / (1 + np.exp(-z)), 0.9),
    "sqrt": (np.sqrt, lambda z: z.clip(0) ** 2, 0.0),
    "boxcox:0.5": (lambda x: 2 * np.sqrt(x) - 2, lambda z: (z / 2 + 1).clip(0) ** 2, 0.2),
}


@pytest.mark.parametrize("name", SCALES)
@pytest.mark.parametrize("method", ["oi", "ekf"])
def test_spreads_are_those_of_a_sample(name, method):
    forward, backward, at = SCALES[name]
    sample = backward(forward(at) + np.random.default_rng(0).normal(0, 0.6, 400_000))
    obs = pd.DataFrame({"x": [0], "time": 0, "rain": at, "error": 0.1})
    options = {"background_error": 0.6, "transforms": {"rain": name}}
    state = line([at, at]).assign_coords(time=0)
    if method == "oi":
        result = state.xda.assimilate(obs, "oi", length_scale=0.1, **options)
    else:
        result = xda.cycle(lambda state, t0, t1: state, state, obs, "ekf", **options)
    spreads = [
        result["diagnostics"][f"rain_{key}"][..., 1] for key in ("error", "background_error")
    ]
    for spread in (*spreads, result["observations"]["background_spread"]):
        np.testing.assert_allclose(spread, np.sqrt(np.mean((sample - at) ** 2)), rtol=0.02)


@pytest.mark.parametrize("name", SCALES)
def test_chi_square_is_one_for_the_true_errors(name):
    (forward, backward, at), random, count = SCALES[name], np.random.default_rng(0), 20_000
    truth = backward(forward(at) + random.normal(0, 0.5, count))
    obs = pd.DataFrame({"x": np.arange(count), "rain": truth + random.normal(0, 0.02, count)})
    options = {"background_error": 0.5, "obs_error": 0.02, "transforms": {"rain": name}}
    with warnings.catch_warnings(action="ignore"):  # a few lie three errors beyond a bound
        result = line([at] * count).xda.assimilate(
            obs, "oi", length_scale=0.1, max_obs=1, **options
        )
    close(xda.diagnostics.scores(result)["chi_square"], 1, 0.1)


@pytest.mark.parametrize(("forecast", "deviation"), [(0.3, 0.5), (0.3, 1), (2, 0.5), (2, 1)])
@pytest.mark.parametrize("unit", [1, 1e-5])
def test_a_dry_report_under_log_gives_about_the_exact_posterior(forecast, deviation, unit):
    z = np.linspace(-12, 6, 4000)
    density = np.exp(-(((z - np.log(forecast)) / deviation) ** 2 + (np.exp(z) / 0.5) ** 2) / 2)
    obs = pd.DataFrame({"x": [0], "rain": 0.0, "error": 0.5 * unit})
    options = {"length_scale": 0.1, "background_error": deviation, "transforms": {"rain": "log"}}
    result = line([forecast * unit] * 2).xda.analyze(obs, "oi", **options)["rain"] / unit
    close(np.log(result), [np.average(z, weights=density), np.log(forecast)], 0.35)


@pytest.mark.parametrize(("whole", "unit"), [(1, "1"), (100, "%")])
def test_the_two_bounds_of_a_share_are_alike(whole, unit):
    members = np.clip(0.7 + np.random.default_rng(0).normal(0, 0.2, (20, 1)) + [0, 0.1, -0.4], 0, 1)

    def analysed(members, report):
        state = xr.Dataset({"rh": (("member", "x"), whole * members, {"units": unit})})
        obs = pd.DataFrame({"x": [1], "rh": whole * report, "error": whole * 0.05})
        options = {"radius": None, "transforms": {"rh": "logit"}}
        return state.assign_coords(x=[0, 1, 2]).xda.analyze(obs, **options)["rh"].values / whole

    saturated = analysed(members, 1.0)
    close(saturated, 1 - analysed(1 - members, 0.0))
    assert (saturated.mean(axis=0) > members.mean(axis=0) + 0.07).all() and saturated.max() <= 1


# A model is not linear on the scale where it meets a bound. An inversion refuses a prior on one.
@calls(where=lambda call: call.use != "invert" and call.kind.name not in ("kf", "particle_flow"))
def test_zeros_are_ordinary_under_log(call):
    """Dry reports lower the rain at them, and a value that is dry keeps none from moving."""
    scene = Scene(np.exp(LOGS.X), LOGS.table.assign(value=0.0, error=2.0))
    state = call.state(scene)
    state["u"][0, 1, ...].values.flat[0] = 0.0
    scales = {"background_error": 0.3, "length_scale": 1.5} if call.has("background_error") else {}
    options = {name: each for name, each in scales.items() if call.has(name)}
    options |= {"model_error": 0.1} if call.kind is xda.WeightedEnKF else {}
    options |= {"ensemble": ...} if call.is_static and options else {}
    with warnings.catch_warnings(action="ignore"):
        result = call.run(scene, state, transforms=BOTH, **options)
    fit = result["observations"]
    assert fit["used"].all() and (fit["analysis"] < fit["background"]).all()
    assert analysis(result).min() >= 0
    if call.has_members:
        assert mean(result)[1] < flat(state)[1].mean()


def test_a_dry_member_leaves_no_hole_in_any_chunks():
    members = np.exp(np.random.default_rng(0).normal(0, 0.5, (20, 1))) * np.ones(5)
    members[members[:, 0].argmin(), 0] = 0
    state = xr.Dataset({"rain": (("member", "x"), members)}, {"x": np.arange(5)})
    obs = pd.DataFrame({"x": [2], "rain": 3.0, "error": 0.5})
    options = {"radius": 10, "inflation": 1.1, "transforms": {"rain": "log"}}
    result = state.xda.analyze(obs, **options)
    hole, *_, mirror = (result - state)["rain"].mean("member").values
    assert 0.7 < hole / mirror < 1.4
    xr.testing.assert_equal(state.chunk(x=1, member=7).xda.analyze(obs, **options), result)


@pytest.mark.parametrize("method", ["oi", "3dvar", "enoi"])
def test_a_dry_background_takes_rain_under_log(method):
    obs = pd.DataFrame({"x": [0], "rain": 4.0, "error": 0.1})
    options = {"length_scale": 0.01, "background_error": 1.5}
    if method == "enoi":
        static = xr.concat([line([each, 0]) for each in (0, 0.5, 1, 6)], "member")
        options = {"radius": 0.5, "ensemble": static}
    with warnings.catch_warnings(action="ignore"):
        result = line([0, 0]).xda.analyze(obs, method, transforms={"rain": "log"}, **options)
    close(result["rain"], [4, 0], 0.1)


# Quantiles


def cloud(values):
    return xr.Dataset({"q": (("member", "x"), np.column_stack([values, values]))}, {"x": [0, 1]})


@pytest.mark.parametrize(
    ("shape", "report", "error"),
    [
        (lambda z: z, 1.0, 0.7),
        (np.exp, 3.0, 0.5),
        (lambda z: z.clip(0) ** 2, 0.0, 0.2),
        (lambda z: z.clip(0) ** 2, 2.0, 0.3),
        (lambda z: (0.5 + z / 2).clip(0, 1), 1.0, 0.1),
    ],
)
def test_quantiles_give_about_the_exact_posterior(shape, report, error):
    prior = shape(norm.ppf(np.arange(1, 201) / 201))
    x = shape(norm.ppf(np.arange(1, 50_000) / 50_000))
    exact = np.random.default_rng(0).choice(
        x, 50_000, p=softmax(-(((x - report) / error) ** 2) / 2)
    )
    obs = pd.DataFrame({"x": [0], "q": report, "error": error})
    options = {"transforms": {"q": "quantile"}, "bounds": {"q": (prior.min(), None)}}
    posterior = cloud(prior).xda.analyze(obs, "etkf", **options)["q"].values[:, 1]
    close(posterior.mean(), exact.mean(), 0.35 * exact.std())
    close(posterior.std(), exact.std(), 0.1 * prior.std())
    assert (np.diff(posterior) > -1e-9).all()


@calls("rtps", where=lambda call: not call.has("ensemble") and call.kind.name != "particle_flow")
def test_quantiles_keep_bounds_in_every_ensemble_filter(call):
    scene = Scene((LOGS.X - 1.4).clip(0), LOGS.table.assign(value=0.0, error=0.1))
    state = call.state(scene)
    state["u"].attrs = state["v"].attrs = {"standard_name": "precipitation_amount"}
    options = {"transforms": {"u": "quantile", "v": "quantile"}, "inflation": 1.1, "bounds": None}
    if call.use == "invert" or call.kind.name == "ienks":
        with pytest.raises(xda.XdaError, match="needs an ensemble filter"):
            call.run(scene, state, **options)
        return
    result = call.run(scene, state, **options)
    fit = result["observations"]
    assert analysis(result).min() == 0 and (fit["analysis"] < fit["background"]).all()


@named("oi", "enoi", "hybrid", "cressman", "ekf", "pf")
def test_quantiles_are_refused_without_members_of_its_own(call):
    with pytest.raises(xda.XdaError, match="needs an ensemble filter"):
        call.run(LOGS, transforms={"u": "quantile"})


def test_quantiles_leave_alone_what_cannot_move_in_any_chunks():
    members = np.random.default_rng(0).gamma(0.5, 2, (20, 9)).round(1).astype(np.float32)
    members[:, 1], members[3, 2] = 0, np.nan
    state = xr.Dataset({"rain": (("member", "x"), members)}, {"x": np.arange(9)})
    obs = pd.DataFrame({"x": [0, 1, 3, 4], "rain": [0, 1, 2, 500], "error": 0.5})
    options = {"radius": 3, "transforms": {"rain": "quantile"}, "qc": ["background"]}
    with pytest.warns(xda.XdaWarning, match="1 background check"):
        result, lazy = (each.xda.analyze(obs, **options).load() for each in (state, state.chunk(1)))
    xr.testing.assert_equal(lazy, result)
    xr.testing.assert_equal(result.isel(x=[1, 2, 6, 7, 8]), state.isel(x=[1, 2, 6, 7, 8]))
    assert abs(result["rain"][:, 3].mean() - 2) < 0.5


@pytest.mark.parametrize("quantity", bounded.QUANTITIES)
def test_quantiles_beat_clipping_on_a_twin(quantity):
    with warnings.catch_warnings(action="ignore"):
        clipped, kept = (bounded.twin(quantity, each, range(12)) for each in (None, "quantile"))
    assert kept[0] < clipped[0] and kept[1] < 0.9 * clipped[1]
