"""3D-Var against the oracle's exact OI, and against a minimization in state space."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag
from scipy.optimize import fsolve

import xda
from tests import oracle, problems
from tests.covariance import dense
from tests.problems import COLLAPSING
from xda.solvers import linear as solver
from xda.solvers import panels

OPTIONS = {"length_scale": 120, "background_error": 1.3}
SPEED = {"speed": lambda ds: np.hypot(ds.u, ds.v)}


@pytest.mark.parametrize(
    ("correlation", "scale", "error"),
    [
        ("gaussian", 40, 0.5),
        ("gaussian", 60, 0.01),
        ("soar", 20, 0.1),
        (lambda r: 1 / (1 + r * r), 90, 0.5),
    ],
)
@COLLAPSING
def test_equals_exact_oi(either_solver, correlation, scale, error):
    prior = problems.background(members=2)
    table = problems.observations(prior, 140, error=error)
    options = OPTIONS | {"correlation": correlation, "length_scale": scale}
    expected = oracle.analyze(prior, table, "oi", max_obs=None, **options)
    problems.assert_close(prior.xda.analyze(table, "3dvar", **options), expected, prior)


def test_across_a_periodic_edge(either_solver):
    prior = problems.background(problems.LINE, members=None)
    table, options = problems.observations(prior, 150), OPTIONS | {"length_scale": 1.5}
    actual = prior.xda.assign_roles(x="x", periodic=True).xda.analyze(table, "3dvar", **options)
    expected = oracle.analyze(prior, table, "oi", periodic=True, max_obs=None, **options)
    problems.assert_close(actual, expected, prior)


def test_chunks_change_no_bit(either_solver):
    prior = problems.background(members=None)
    table, options = problems.observations(prior, 200), OPTIONS | {"length_scale": 30}
    lazy = prior.chunk(lat=4, lon=5).xda.analyze(table, "3dvar", **options)
    assert lazy.temperature.chunks
    xr.testing.assert_identical(lazy.compute(), prior.xda.analyze(table, "3dvar", **options))


def test_the_analysis_error_of_few_distinct_observations_is_exact(either_solver):
    prior = problems.background(members=None)
    table, index = dense.on_nodes(prior, 40)
    B = 1.3**2 * np.exp(-((dense.apart(dense.nodes(prior)) / 60) ** 2) / 2)
    K = dense.gain(B, index, np.diag(table.error**2))
    found = prior.xda.assimilate(table, "3dvar", **OPTIONS | {"length_scale": 60}).diagnostics
    dense.close(found.temperature_error, np.sqrt(np.diag(B - K @ B[index])))
    if either_solver == "direct":
        dense.close(found.dfs.max(), np.trace(K[index]))


def wind():
    prior = problems.background(members=None, variables=("u", "v", "temperature"))
    prior = prior.isel(lat=slice(5), lon=slice(6)) - 8
    (speeds, i), (us, j) = dense.on_nodes(prior, 12, "u"), dense.on_nodes(prior, 5, "u", seed=3)
    speeds = speeds.assign(variable="speed", value=speeds.value - 6)
    return prior, problems.joined(speeds, us.assign(value=us.value - 8)), i, j


WIND = {"length_scale": 100, "correlation": "soar", "background_error": {"u": 1.0, "v": 1.5}}


@pytest.mark.parametrize("variables", [None, "u"])
def test_a_nonlinear_operator_of_two_variables(either_solver, variables):
    prior, table, i, j = wind()
    root = np.linalg.cholesky(oracle.correlate(dense.apart(dense.nodes(prior, "u")) / 100, "soar"))
    L = block_diag(root, root * (0 if variables else 1.5))
    x, (value, error) = np.append(prior.u, prior.v), table[["value", "error"]].to_numpy().T

    def gradient(control):
        u, v = np.split(x + L @ control, 2)
        speed, (Lu, Lv) = np.hypot(u, v), np.split(L, 2)
        H = np.vstack([((u / speed)[:, None] * Lu + (v / speed)[:, None] * Lv)[i], Lu[j]])
        return control + H.T @ ((np.append(speed[i], u[j]) - value) / error**2)

    best = np.zeros(len(x))
    for _ in range(200):  # down into the nearest valley
        best -= gradient(best) / 150
    best = fsolve(gradient, best, xtol=1e-11)
    options = WIND | {"operators": SPEED, "variables": variables}
    actual = prior.xda.analyze(table, "3dvar", **options)
    dense.close(np.append(actual.u, actual.v), x + L @ best)
    xr.testing.assert_identical(actual.temperature, prior.temperature)
    xr.testing.assert_identical(
        prior.chunk(lat=2).xda.analyze(table, "3dvar", **options).compute(), actual
    )


def test_outer_loops_converge_where_full_steps_overshoot():
    prior = problems.background(members=None, variables=("u", "v"), height=[0.0, 500.0]) - 6
    table = problems.observations(prior, 200, "u")
    table = table.assign(variable="speed", value=table.value - 4)
    result = prior.xda.assimilate(
        table, "3dvar", operators=SPEED, vertical_length_scale=400, **WIND
    )
    cost = result["diagnostics/iterations"].cost.dropna("iteration").values.ravel()
    assert len(cost) > 2
    assert (np.diff(cost) < 1e-9).all()


def test_too_few_outer_loops_warn():
    prior, table, *_ = wind()
    with pytest.warns(xda.XdaWarning, match="not converged"):
        prior.xda.analyze(table, "3dvar", operators=SPEED, outer_loops=2, **WIND)


@pytest.mark.parametrize(
    "operator", [lambda ds: ds.u - ds.u.mean(), lambda ds: ds.u.differentiate("lon"), np.ones(12)]
)
def test_operators_that_are_not_pointwise_are_refused(operator):
    prior, table, *_ = wind()
    with pytest.raises(xda.XdaError, match="point by point"):
        prior.xda.analyze(table, "3dvar", operators={"speed": operator}, **WIND)


def test_an_unfinished_solve_warns_and_an_endless_one_is_refused(monkeypatch):
    prior = problems.background(members=None)
    table = problems.observations(prior, 400)
    monkeypatch.setattr(solver, "MOST_DIRECT", 0)
    monkeypatch.setattr(solver, "_MOST_ITERATIONS", 1)
    with pytest.warns(xda.XdaWarning, match="not converged"):
        prior.xda.analyze(table, "3dvar", **OPTIONS)
    monkeypatch.setattr(panels, "MOST_PAIRS", 1e4)
    with pytest.raises(xda.XdaError, match="pairs are correlated"):
        prior.xda.analyze(table, "3dvar", **OPTIONS)


def test_the_history_runs_from_the_backgrounds_cost_to_the_least(either_solver):
    prior = problems.background(members=None)
    table, index = dense.on_nodes(prior, 100)
    d = table.value.to_numpy() - prior.temperature.values.ravel()[index]
    A = 1.3**2 * np.exp(-((dense.apart(table) / 120) ** 2) / 2) + np.diag(table.error**2)
    history = prior.xda.assimilate(table, "3dvar", **OPTIONS)["diagnostics/iterations"]
    history = history.to_dataset().dropna("iteration")
    ends = [np.sum((d / table.error) ** 2) / 2, d @ np.linalg.solve(A, d) / 2]
    dense.close(history["cost"].values.ravel()[[0, -1]], ends)
    assert history["gradient_norm"].values.ravel()[-1] < 1e-6


def test_a_compressed_covariance_is_as_precise(monkeypatch):
    prior = problems.background(members=None)
    table, options = problems.observations(prior, 1100), OPTIONS | {"length_scale": 250}
    monkeypatch.setattr(solver, "MOST_DIRECT", 0)
    monkeypatch.setattr(panels, "_MOST_KEPT", 5e5)
    made, original = [], panels._low_rank
    monkeypatch.setattr(
        panels, "_low_rank", lambda *given: made.append(original(*given)) or made[-1]
    )
    actual = prior.xda.analyze(table, "3dvar", **options)
    assert any(len(factors) == 2 for factors in made)
    dense.close(
        actual.temperature, prior.xda.analyze(table, "oi", max_obs=None, **options).temperature
    )
