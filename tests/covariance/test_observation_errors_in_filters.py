import numpy as np
import pytest

import xda
from tests import oracle, problems
from tests.methods.dense_ensemble import Dense, centred, taper

MODEL = {"length_scale": 150, "correlation": "exponential", "share": 0.8}


@pytest.fixture
def case():
    prior = problems.background(members=8)
    return Dense(prior, problems.observations(prior, 25))


def gain(case, radius):
    R = np.outer(case.error, case.error) * (0.8 * np.exp(-case.among / 150) + 0.2 * np.eye(25))
    X, Y = centred(case.X), centred(case.Y)
    K = (
        taper(case.distance, radius)
        * (X @ Y.T)
        @ np.linalg.inv(taper(case.among, radius) * (Y @ Y.T) + 7 * R)
    )
    return K, R


@pytest.mark.parametrize("options", [{"method": "etkf"}, {"method": "eakf", "radius": None}])
def test_square_root_filters_give_the_kalman_moments(case, options):
    K, _ = gain(case, None)
    actual = case.matrix(case.prior.xda.analyze(case.table, obs_correlation=MODEL, **options))
    np.testing.assert_allclose(
        actual.mean(axis=1), case.X.mean(axis=1) + K @ (case.y - case.Y.mean(axis=1)), atol=1e-9
    )
    X = centred(case.X)
    np.testing.assert_allclose(np.cov(actual), (X - K @ centred(case.Y)) @ X.T / 7, atol=1e-9)


@pytest.mark.parametrize("radius", [None, 400])
def test_the_enkf_draws_correlated_perturbations(case, radius):
    K, R = gain(case, radius)
    noise = np.linalg.cholesky(R) @ oracle.perturbations(np.ones(25), 8, 2)
    expected = case.X + K @ (case.y[:, None] + noise - case.Y)
    case.check(
        expected, method="enkf", radius=radius, localization="B", obs_correlation=MODEL, seed=2
    )


def test_b_localization_iterates_to_the_same_answer(case, monkeypatch):
    monkeypatch.setattr("xda.solvers.linear.MOST_DIRECT", 5)
    problems.check(case.prior, case.table, "enkf", radius=400, localization="B", seed=2)


def test_the_local_serial_filter_refuses(case):
    with pytest.raises(xda.XdaError, match="cannot use obs_correlation"):
        case.prior.xda.analyze(case.table, "eakf", radius=300, obs_correlation=MODEL)
