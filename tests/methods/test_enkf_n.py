"""The finite-size EnKF against a minimization of its dual cost."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from tests.methods.dense_ensemble import centred, dense, taper


def finite_size_inflation(case, weights):
    N, root = case.N, np.sqrt(weights) / case.error
    Y, d = centred(case.Y) * root[:, None], (case.y - case.Y.mean(axis=1)) * root
    ignorance = np.trace(np.linalg.inv(np.eye(N) + Y.T @ Y / (N - 1))) / N
    a, b = (N + 1) / N, N / (N - 1)
    a, b = a / (a / b) ** (ignorance / 2), b * (a / b) ** (ignorance / 2)

    def cost(logarithm):
        covariance = (N - 1) * np.eye(len(d)) + np.exp(logarithm) * Y @ Y.T
        return d @ np.linalg.solve(covariance, d) + a * np.exp(-logarithm) + b * logarithm

    return np.exp(minimize_scalar(cost, bracket=(-1, 1), tol=1e-12).x / 2)


@pytest.mark.parametrize("radius", [None, 350])
def test_enkf_n_is_the_etkf_with_the_inflation_that_minimizes_the_dual_cost(radius):
    case = dense()
    case.table["value"] += 1.5
    case.y = case.table["value"].to_numpy()
    expected, factors = np.empty_like(case.X), []
    X, Y = case.X, case.Y
    for row, weights in enumerate(taper(case.distance, radius)):
        case.X, case.Y = X, Y
        factors.append(finite_size_inflation(case, weights))
        case.X, case.Y = (each + (factors[-1] - 1) * centred(each) for each in (X[[row]], Y))
        expected[row] = case.letkf([weights])[0]
    assert max(factors) > 1.1
    case.check(expected, method="enkf_n", radius=radius)
