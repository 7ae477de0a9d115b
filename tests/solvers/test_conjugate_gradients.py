import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xda
from xda.solvers.krylov import conjugate_gradients


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(1, 30), st.sampled_from([(), (1,), (3,)]), st.integers(0, 1000))
def test_it_finds_the_minimum_and_only_goes_downhill(size, columns, seed):
    random = np.random.default_rng(seed)
    root = random.standard_normal((size, size))
    A, target = root @ root.T + np.eye(size), random.standard_normal((size, *columns))
    found = conjugate_gradients(A.__matmul__, target, tolerance=1e-9, iterations=200)
    exact = np.linalg.solve(A, target)
    assert found.converged
    np.testing.assert_allclose(found.solution, exact, rtol=0, atol=1e-9)
    assert found.cost[-1] == pytest.approx(-np.sum(exact * target) / 2)
    assert (np.diff(found.cost) < 1e-9).all()


def test_a_tolerance_below_rounding_is_not_claimed():
    root = np.random.default_rng(0).standard_normal((20, 20))
    A = root @ root.T + np.eye(20)
    found = conjugate_gradients(A.__matmul__, np.ones(20), tolerance=1e-25, iterations=5000)
    assert not found.converged
    assert len(found.cost) < 5000


def test_a_saddle_is_refused():
    with pytest.raises(xda.XdaError, match="not positive definite"):
        conjugate_gradients(np.negative, np.ones(3), tolerance=1e-9, iterations=9)
