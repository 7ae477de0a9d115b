"""The likeness of a smooth covariance, and solves that take their steps with it."""

import numpy as np
import pytest

from tests import oracle, problems
from xda.covariance.correlations import Correlation
from xda.solvers.krylov import conjugate_gradients
from xda.solvers.skeleton import SkeletonMatrix

POINTS = np.random.default_rng(0).random((1100, 3)) * [1, 1, 0]


def likeness(correlation):
    B = oracle.correlate(oracle.euclidean(POINTS, POINTS) / 0.4, correlation)
    return B, SkeletonMatrix.of(lambda i, j: B[np.ix_(i, j)], POINTS, np.full(3, np.inf), np.inf, 0)


def test_a_smooth_covariance_keeps_its_products_on_few_points():
    (B, skeleton), values = likeness("gaussian"), np.random.default_rng(1).normal(size=(1100, 2))
    assert sum(len(each.skeleton) for each in skeleton.clusters) < 300
    np.testing.assert_allclose(skeleton(values), B @ values, rtol=0, atol=1e-5)


def test_a_rough_one_has_none():
    assert likeness("exponential")[1] is None


def test_3dvar_through_it_equals_exact_oi(monkeypatch):
    monkeypatch.setattr("xda.solvers.linear.MOST_DIRECT", 0)
    monkeypatch.setattr("xda.solvers.linear._MANY_PAIRS", 0)
    made, make = [], SkeletonMatrix.of
    monkeypatch.setattr(SkeletonMatrix, "of", lambda *each: made.append(make(*each)) or made[0])
    prior = problems.background(members=None).isel(lat=slice(4), lon=slice(5))
    table, options = problems.observations(prior, 600), {"length_scale": 150, "background_error": 3}
    actual = prior.xda.analyze(table, "3dvar", **options)
    assert made[0] is not None
    problems.assert_close(
        actual, oracle.analyze(prior, table, "oi", max_obs=None, **options), prior
    )


@pytest.mark.parametrize("factor", [1, 1.001, 1.3, 0.1, 5])
def test_any_likeness_ends_at_the_true_solution(factor):
    random = np.random.default_rng(2)
    root, target = random.normal(size=(30, 30)), random.normal(size=(30, 1))
    A = np.eye(30) + root @ root.T / 30
    found = conjugate_gradients(
        A.__matmul__, target, tolerance=1e-9, iterations=900, likeness=(factor * A).__matmul__
    )
    assert found.converged and np.linalg.norm(A @ found.solution - target) <= 1e-9


@pytest.mark.parametrize("shape", ["gaussian", "exponential", "soar", "toar"])
def test_the_compiled_correlations_follow_their_formulas(shape):
    r = np.append(0, np.geomspace(1e-9, 30, 5000))
    np.testing.assert_allclose(Correlation(shape)(2 * r, 2), oracle.correlate(r, shape), rtol=1e-13)
    np.testing.assert_array_equal(
        Correlation(shape)(np.array([1e4, np.inf, np.nan])), [0, 0, np.nan]
    )
