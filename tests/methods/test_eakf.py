"""The serial EAKF against a plain loop over the observations."""

import numpy as np
import pytest

from tests import oracle
from tests.methods.dense_ensemble import FEW_AND_MANY_ROWS, centred, dense, taper


def serial(case, onto_state, onto_observations):
    joint, weights = np.vstack([case.X, case.Y]), np.vstack([onto_state, onto_observations])
    for j, (value, error) in enumerate(zip(case.y, case.error, strict=True)):
        prior = joint[len(case.X) + j].copy()
        variance = prior.var(ddof=1)
        after = 1 / (1 / variance + 1 / error**2)
        mean = after * (prior.mean() / variance + value / error**2)
        change = mean + np.sqrt(after / variance) * centred(prior) - prior
        slope = centred(joint) @ centred(prior) / (case.N - 1) / variance
        joint += np.outer(weights[:, j] * slope, change)
    return joint[: len(case.X)]


@FEW_AND_MANY_ROWS
@pytest.mark.parametrize("radius", [None, 350])
def test_eakf_takes_the_observations_in_turn(levels, radius):
    case = dense(count=20, **levels)
    expected = serial(case, taper(case.distance, radius), taper(case.among, radius))
    case.check(expected, method="eakf", radius=radius)


def test_eakf_localizes_the_later_observations_in_the_vertical_too():
    case = dense(height=np.arange(4.0) * 100)
    heights = case.table["height"].to_numpy()
    state = taper(case.distance, 350) * taper(case.along("height")[:, None] - heights, 250)
    later = taper(case.among, 350) * taper(heights[:, None] - heights, 250)
    case.check(serial(case, state, later), method="eakf", radius=350, vertical_radius="250 m")


def test_unlocalized_eakf_has_the_mean_and_covariance_of_the_etkf():
    case = dense()
    ours = case.matrix(case.prior.xda.analyze(case.table, method="eakf", radius=None))
    theirs = case.matrix(oracle.analyze(case.prior, case.table, "etkf"))
    np.testing.assert_allclose(ours.mean(axis=1), theirs.mean(axis=1), atol=1e-10)
    np.testing.assert_allclose(np.cov(ours), np.cov(theirs), atol=1e-10)
