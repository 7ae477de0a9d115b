"""`invert` against exact posteriors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cycling.inverse_problems import Linear, scalar_problem, standard
from xda import XdaWarning, invert


def cubic(x):
    return x + 0.3 * x**3


def sine(x):
    return 1 + np.sin(x)


@pytest.mark.parametrize(
    "options",
    [{"method": "es"}, {"method": "esmda"}, {"steps": [9, 3, 1]}, {"method": "ies", "step": 0.6}],
)
def test_many_members_give_the_exact_posterior(options):
    case = Linear.of(members=20_000)
    found = invert(case.forward, case.prior, case.table, **options)["analysis"]["k"].values
    mean, P = case.posterior()
    whitened = np.linalg.solve(np.linalg.cholesky(P), (found - mean).T)
    np.testing.assert_allclose(whitened.mean(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(whitened), np.eye(3), atol=0.04)


@settings(derandomize=True, deadline=None, max_examples=6)
@given(st.integers(2, 30), st.integers(1, 40), st.integers(1, 40), st.integers(0, 99))
def test_linear_problems_of_any_shape(members, size, count, seed):
    """Centred perturbations leave the Kalman mean, and the flow gets the covariance too."""
    case = Linear.of(members, size, count, seed)
    arguments, (mean, P) = (case.forward, case.prior, case.table), case.posterior()
    es, ies = (invert(*arguments, method) for method in ("es", "ies"))
    np.testing.assert_allclose(es["analysis"]["k"].mean("member"), mean, atol=1e-8)
    np.testing.assert_allclose(ies["analysis"]["k"], es["analysis"]["k"], atol=1e-8)
    assert ies["diagnostics"].sizes["iteration"] == 2
    flowed = invert(*arguments, "particle_flow", tolerance=1e-7)["analysis"]["k"].values
    np.testing.assert_allclose(flowed.mean(axis=0), mean, atol=1e-6)
    np.testing.assert_allclose(np.cov(flowed.T), P.squeeze(), atol=1e-6)


@pytest.mark.parametrize("method", ["esmda", "ies", "particle_flow"])
def test_units_of_parameters_do_not_matter(method):
    case, scale = Linear.of(), xr.DataArray([1e-14, 1.0, 1e9], dims="layer")
    plain = invert(case.forward, case.prior, case.table, method)["analysis"]["k"]
    scaled = invert(lambda ds: case.forward(ds / scale), case.prior * scale, case.table, method)
    np.testing.assert_allclose(scaled["analysis"]["k"] / scale, plain, rtol=1e-8)


@pytest.mark.parametrize(
    "case",
    [
        (cubic, 1, 1, -1, 1),
        (cubic, 0, 2, 5, 0.5),
        (sine, 1, 1, 1, 0.1),
        (sine, 1, 1, 1.5, 0.1),
        (sine, 0, 2, 1.5, 0.3),
        (sine, 1, 1, 2.2, 0.1),
    ],
)
def test_the_flow_matches_quadrature(case):
    arguments, mean, spread = scalar_problem(*case, members=500)
    found = invert(*arguments, "particle_flow")["analysis"]["a"].values
    assert abs(found.mean() - mean) < 0.05 * spread
    assert abs(found.std(ddof=1) - spread) < 0.05 * spread


def test_the_flow_follows_a_curved_ridge():
    prior = xr.Dataset({"a": (("member", "k"), standard(2, 3000))})
    table = pd.DataFrame({"value": [0.5], "error": [0.2]})
    result = invert(lambda ds: ds.a[:, 1] + ds.a[:, 0] ** 2, prior, table, "particle_flow")
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 401)] * 2)).reshape(2, -1)
    p = np.exp(-0.5 * (grid**2).sum(axis=0) - 0.5 * ((grid[1] + grid[0] ** 2 - 0.5) / 0.2) ** 2)
    mean, spread = grid @ p / p.sum(), np.sqrt(np.diag(np.cov(grid, aweights=p, ddof=0)))
    found = result["analysis"]["a"].values
    np.testing.assert_allclose((found.mean(axis=0) - mean) / spread, 0, atol=0.1)
    np.testing.assert_allclose(found.std(axis=0) / spread, 1, atol=0.05)


def test_iterating_mends_what_one_update_misses():
    arguments, mean, spread = scalar_problem(cubic, 0, 2, 5, 0.5, members=500)
    with pytest.warns(XdaWarning, match="misses the observations"):
        once = invert(*arguments, "es")["analysis"]["a"]
    result = invert(*arguments, "ies")
    found, history = result["analysis"]["a"], result["diagnostics"]
    assert abs(once.mean() - mean) > 3 * spread
    assert abs(found.mean() - mean) < 0.1 * spread and abs(found.std() / spread - 1) < 0.1
    assert history["converged"] and history["gradient_norm"][-1] <= 0.01
    assert history["cost"][-1] < history["cost"][0] / 10


@pytest.mark.parametrize("method", ["ies", "particle_flow"])
def test_stopping_early_is_reported(method):
    arguments, _, _ = scalar_problem(cubic, 1, 1, -1, 1, members=100)
    with pytest.warns(XdaWarning, match="has not converged: after 1 iterations"):
        history = invert(*arguments, method, max_iterations=1, tolerance=1e-6)["diagnostics"]
    assert not history["converged"] and history.sizes["iteration"] == 2


def test_a_step_that_overshoots_is_taken_back():
    """From here, full Newton steps on arctan swing ever wider."""
    prior = xr.Dataset({"a": ("member", 3 + 0.3 * standard(1, 50)[:, 0])})
    table = pd.DataFrame({"value": [0.0], "error": [0.002]})
    result = invert(lambda ds: np.arctan(ds.a), prior, table, "ies")
    assert abs(result["analysis"]["a"].mean()) < 0.002
    assert (np.diff(result["diagnostics"]["cost"]) == 0).any()


def test_particle_flow_as_one_analysis_finds_the_posterior_by_quadrature():
    x = 1 + np.random.default_rng(0).normal(size=400)
    prior = xr.Dataset({"u": (("member", "x"), np.column_stack([x, x]))}, {"x": [0.0, 1]})
    table = pd.DataFrame({"x": [0.5], "reading": [-1.0]})
    options = {"operators": {"reading": lambda ds: cubic(ds["u"])}, "obs_error": 1.0}
    found = prior.xda.analyze(table, "particle_flow", **options)["u"][:, 0]
    grid = np.linspace(-8, 8, 4001)
    density = np.exp(-(((grid - x.mean()) / x.std(ddof=1)) ** 2 + (cubic(grid) + 1) ** 2) / 2)
    mean = np.average(grid, weights=density)
    deviation = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    np.testing.assert_allclose([found.mean(), found.std()], [mean, deviation], atol=deviation / 20)
