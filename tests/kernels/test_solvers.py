"""Each solver of the local ensemble problem, against the formulas with eigenvectors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xda.kernels.ensemble import CompiledProblem
from xda.kernels.lanes import empty_lanes
from xda.kernels.weights import Weights

SOLVERS = ["_iterate", "_iterate_pairs", "_reduce", "_reduce_few"]
COUNTS = st.integers(1, 45) | st.integers(90, 220)  # the larger are summed in several turns
SHAPES = st.integers(0, 10**6), st.integers(2, 47), COUNTS, st.integers(1, 20)


def posed(seed, members, count, rows, error=1.0):
    """One tile, whose lanes weigh different shares of the observations."""
    random = np.random.default_rng(seed)
    S, x = random.normal(size=(count, members)), random.normal(size=(rows, members, 8))
    S, d = (S - S.mean(axis=1, keepdims=True)) / members**0.5, random.normal(size=count)
    weights = random.random((count, 8)) * (random.random((count, 8)) < np.linspace(0.1, 1, 8))
    weights[0] += 0.1
    return S / error, d, weights, x - x.mean(axis=1, keepdims=True)


def solved(solver, S, d, weights, x, lanes=range(8)):
    """Only the observations of these lanes are in the tile."""
    chosen = np.isin(np.arange(8), lanes)[None]
    index = np.flatnonzero((weights * chosen).any(axis=1))
    own, rows = np.ascontiguousarray(weights[index]), empty_lanes((1, *x.shape[:2]), float)
    own, rows[0] = Weights.plain(np.array([0, len(index)]), index, own), x
    problem = CompiledProblem(own, S, (S * S).sum(axis=1), d, None, None, None)
    getattr(problem, solver)(rows, chosen)
    return rows[0]


def expected(S, d, weights, x):
    changes = []
    for w, own in zip(weights.T, x.transpose(2, 0, 1), strict=True):
        values, V = np.linalg.eigh(np.eye(S.shape[1]) + S.T * w @ S)
        mean = (V / values) @ V.T @ (S.T @ (w * d))
        changes.append(own @ ((V / np.sqrt(values)) @ V.T + mean[:, None]) - own)
    return np.stack(changes, axis=-1)


@pytest.mark.parametrize("solver", SOLVERS)
@settings(derandomize=True, deadline=None, max_examples=40)
@given(*SHAPES, st.sampled_from([10, 1, 0.02]))
def test_it_gives_the_etkf(solver, seed, members, count, rows, error):
    problem = posed(seed, members, count, rows, error)
    np.testing.assert_allclose(solved(solver, *problem), expected(*problem), rtol=0, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@settings(derandomize=True, deadline=None, max_examples=25)
@given(*SHAPES, st.integers(0, 7), st.sampled_from([1, 0.02]))
def test_a_value_has_the_same_bits_in_any_company(solver, seed, members, count, rows, lane, error):
    S, d, weights, x = posed(seed, members, count, rows, error)
    alone = solved(solver, S, d, weights, x[-1:], [lane])
    np.testing.assert_array_equal(alone[0, :, lane], solved(solver, S, d, weights, x)[-1, :, lane])
    np.testing.assert_array_equal(np.delete(alone[0], lane, 1), np.delete(x[-1], lane, 1))


def test_a_row_that_the_short_iteration_leaves_is_solved_anew(monkeypatch):
    """Eigenvalues over six decades make a basis that is not kept orthogonal repeat itself."""
    S, d, weights, x = posed(0, 20, 40, 3)
    S *= np.geomspace(1, 1e3, 40)[:, None] * (np.arange(40) % 2)[:, None] + 0.01
    again, reduce = [], CompiledProblem._reduce
    monkeypatch.setattr(CompiledProblem, "_reduce", lambda *each: again.append(reduce(*each)))
    actual = solved("_iterate_pairs", S, d, weights, x)
    assert again
    np.testing.assert_allclose(actual, expected(S, d, weights, x), rtol=0, atol=1e-6)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(*SHAPES[:3], st.integers(0, 7), st.sampled_from([10, 1, 0.02]))
def test_a_whole_transform_gives_the_etkf_in_any_company(seed, members, count, lane, error):
    S, d, weights, _ = posed(seed, members, count, 1, error)
    units = np.eye(members)[:, :, None].repeat(8, axis=2)
    actual = solved("_reduce_units", S, d, weights, units)
    np.testing.assert_allclose(actual, expected(S, d, weights, units), rtol=0, atol=1e-8)
    alone = solved("_reduce_units", S, d, weights, units, [lane])
    np.testing.assert_array_equal(alone[..., lane], actual[..., lane])
    np.testing.assert_array_equal(np.delete(alone, lane, 2), np.delete(units, lane, 2))


@pytest.mark.parametrize("members", [5, 7, 12])
@pytest.mark.parametrize("solver", [*SOLVERS, "_reduce_units"])
def test_an_overflow_in_one_tile_does_not_reach_the_next(solver, members):
    S, d, weights, _ = posed(0, members, 9, 1)
    units, both = np.eye(members)[:, :, None].repeat(8, axis=2), np.vstack([weights, weights])
    both[:9, 1:] = 1e308
    own = Weights.plain(np.array([0, 9, 18]), np.tile(np.arange(9), 2), both)
    problem = CompiledProblem(own, S, (S * S).sum(axis=1), d, None, None, None)
    rows = problem.copy_of(units[None] - 1 / members)
    getattr(problem, solver)(rows, np.array([np.arange(8) == 0, np.ones(8, bool)]))
    np.testing.assert_allclose(rows[1], expected(S, d, weights, units - 1 / members), atol=1e-6)
