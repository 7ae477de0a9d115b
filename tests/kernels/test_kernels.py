import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import TypingError
from threadpoolctl import threadpool_info

from tests import oracle, problems
from xda.kernels.decaying import DecayingMatrix, decayed_sums
from xda.kernels.dense import one_blas_thread
from xda.kernels.rows import centre
from xda.kernels.search import Tree, nearest_points
from xda.kernels.sparse import SparseRows
from xda.kernels.sweep import neighbourhoods, sweep
from xda.kernels.tiles import grid_tiles, spatial_order
from xda.kernels.tridiagonal import pole_table


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1.1e-9), (np.float32, 1.2e-6)])
def test_the_poles_give_the_inverse_square_root_over_their_range(dtype, tolerance):
    for number, (shifts, weights) in enumerate(pole_table(dtype)[:, :, 1:].astype(float)):
        x = np.geomspace(1, 4.0 ** (number + 1), 2000)
        np.testing.assert_allclose(
            (weights / (x[:, None] + shifts)).sum(axis=1), x**-0.5, tolerance
        )


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.integers(0, 10**6),
    st.integers(1, 300),
    st.sampled_from([0.5, 3.0, np.inf]),
    st.sampled_from([None, 1, 7]),
    st.sampled_from([8, 16]),
    st.booleans(),
)
def test_the_search_finds_what_brute_force_does(seed, count, reach, most, lanes, periodic):
    random = np.random.default_rng(seed)
    # Whole numbers make many ties, and the cube makes clusters.
    points, sites = (
        np.floor(10 * random.random((count, 3)) ** 3),
        np.floor(20 * random.random((35, 3))) / 2,
    )
    expected = oracle.euclidean(sites, points, [10.0] * 3 if periodic else None)
    expected[expected >= reach] = np.inf
    for row in expected:
        row[np.argsort(row, kind="stable")[most or count :]] = np.inf
    order = spatial_order(points, 8)
    tree = Tree(points[order], order, np.full(3, 10.0 if periodic else np.inf))
    actual = np.full_like(expected, np.inf)
    for tiles, near in neighbourhoods(tree, sites, grid_tiles(sites, (5, 7), lanes), reach, most):
        for tile, first, stop in zip(tiles, near.starts, near.starts[1:], strict=False):
            rows = np.ix_(tile[tile >= 0], order[near.index[first:stop]])
            actual[rows] = near.distance[first:stop, tile >= 0].T
    np.testing.assert_allclose(actual, expected, rtol=1e-14)
    wanted = np.flatnonzero(np.isfinite(expected[:3]).any(axis=0))
    assert set(wanted) <= set(order[tree.around(sites[:3], reach, most)])


def test_each_points_nearest_others():
    points = np.random.default_rng(0).random((2500, 3))
    expected = np.argsort(oracle.euclidean(points, points), axis=1)[:, 1:6]
    np.testing.assert_array_equal(
        np.sort(nearest_points(points, 5, np.full(3, np.inf))), np.sort(expected)
    )


@pytest.mark.parametrize("method", ["letkf", "enkf"])
@pytest.mark.parametrize("levels", [1, 4, 30])
@pytest.mark.parametrize("error", [1e-4, 1e-6])
@pytest.mark.filterwarnings("ignore:With this radius")  # rightly: these levels are unrelated
def test_far_more_accurate_observations_than_any_iteration_could_take(method, levels, error):
    prior = problems.background(members=12, **({"height": np.arange(levels)} if levels > 1 else {}))
    problems.check(prior, problems.observations(prior, 12, error=error), method, radius=300, seed=1)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_blas_has_one_thread_whichever_thread_comes_first_or_leaves_last():
    with one_blas_thread():  # this also loads every BLAS
        pass
    before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        assert other.submit(blas_threads).result() == {1}
        with second:
            other.submit(first.__exit__, None, None, None).result()
            assert blas_threads() == {1}
        assert blas_threads() == before


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 10**6), st.integers(0, 12), st.integers(0, 27), st.sampled_from([9, np.inf]))
def test_covariances_of_any_shape_follow_their_formula(seed, rows, columns, period):
    random = np.random.default_rng(seed)
    points, factors = 9 * random.random((30, 3)), random.normal(size=30)
    i, j = random.permutation(30)[:rows], random.permutation(30)[:columns]
    gaps = np.abs(points[i, None] - points[j])
    r = np.linalg.norm(np.minimum(gaps, period - gaps), axis=2) / 2
    expected = np.outer(factors[i], factors[j]) * (1 + r) * np.exp(-r)
    matrix = DecayingMatrix(points, np.full(3, float(period)), np.array([0.5, 1, 0]), factors)
    np.testing.assert_allclose(matrix(i, j), expected, rtol=1e-13)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.integers(0, 10**6),
    st.integers(1, 200),
    st.sampled_from([9, np.inf]),
    st.sampled_from([1.5, 4, np.inf]),
)
def test_sums_of_covariances_in_reach_follow_their_formula(seed, count, period, reach):
    random, periods = np.random.default_rng(seed), np.full(3, float(period))
    points, (factors, x) = 9 * random.random((count, 3)), random.random((2, count))
    sites, table = 9 * random.random((16, 3)), random.normal(size=(count, 3))
    apart = oracle.euclidean(np.vstack([sites, points]), points, [9] * 3 if period == 9 else None)
    whole, shape = np.exp(-(apart**2) / 8), np.array([0.5, np.nan, 0])
    C, tree = (
        whole * (apart < reach),
        Tree(points[order := spatial_order(points, 8)], order, periods),
    )
    product = DecayingMatrix(points, periods, shape, factors).times(x, tree, reach)
    least, most = (factors * (each[16:] @ (factors * x)) for each in (C, whole))
    assert (least - 1e-12 <= product).all() and (product <= most + 1e-12).all()
    tiles = sites.reshape(2, 8, 3).swapaxes(1, 2).copy()
    sums, counts = decayed_sums(tree, tiles, reach, shape, table[order])
    np.testing.assert_allclose(np.vstack(sums.swapaxes(1, 2)), C[:16] @ table, rtol=0, atol=1e-12)
    np.testing.assert_array_equal(counts.ravel(), (apart[:16] < reach).sum(axis=1))


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 3))
def test_panels_multiply_as_the_matrix_that_they_make(seed, count, columns):
    random, panels, rows = np.random.default_rng(seed), [], []
    for height, width in random.integers(1, 26, (count, 2)):
        panels.append((random.permutation(30)[:width], random.normal(size=(height, width))))
        rows.append(panels[-1][1] @ np.eye(30)[panels[-1][0]])
    U, x = np.vstack(rows), random.normal(size=(30, columns))
    actual = SparseRows.of(panels).squared_times(x)
    np.testing.assert_allclose(actual, U.T @ U @ x, rtol=0, atol=1e-11)


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("count", [0, 1, 5, 1000])
def test_a_sweep_takes_each_tile_once(threads, count):
    seen = []
    sweep(np.arange(count)[:, None], 5000, threads, lambda batch: seen.extend(batch[:, 0]))
    assert sorted(seen) == list(range(count))


def test_garbage_is_collected_again_after_compiling_even_if_that_fails():
    with pytest.raises(TypingError):
        centre("no array")
    assert gc.isenabled()
