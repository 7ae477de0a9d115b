"""Cressman and Barnes against the oracle."""

import numpy as np
import pytest

import xda
from tests import problems


@pytest.fixture
def prior():
    return problems.background(members=None)


@pytest.mark.parametrize("radius", [60, 250, 5000, [400, 250, 120], [100, 300]], ids=str)
def test_cressman(prior, radius):
    problems.check(prior, problems.observations(prior), "cressman", radius=radius)


@pytest.mark.parametrize(
    "options",
    [{}, {"passes": 1}, {"passes": 4}, {"gamma": 0.8}, {"length_scale": 200, "passes": 3}],
    ids=str,
)
def test_barnes(prior, options):
    problems.check(prior, problems.observations(prior), "barnes", radius=250, **options)


@pytest.mark.parametrize("method", ["cressman", "barnes"])
def test_no_observation_error_is_needed(prior, method):
    problems.check(prior, problems.observations(prior).drop(columns="error"), method, radius=250)


@pytest.mark.parametrize("method", ["cressman", "barnes"])
def test_very_many_observations(prior, method):
    problems.check(prior, problems.observations(prior, 2000), method, radius=500)


@pytest.mark.parametrize(
    "method", [xda.Cressman(radius=3), xda.Barnes(radius=3, passes=1)], ids=str
)
def test_a_lone_innovation_is_added_strictly_within_the_radius(method):
    prior = problems.background(problems.LINE, members=None) * 0
    table = problems.observations(prior, 1).assign(x=10.0, value=2.0)
    analysis = prior.xda.analyze(table, method=method)
    np.testing.assert_allclose(analysis.temperature, 2 * (np.abs(prior.x - 10) < 3))
