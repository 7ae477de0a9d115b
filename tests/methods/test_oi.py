"""Optimal interpolation against the oracle."""

import numpy as np
import pytest

from tests import problems

OPTIONS = {"length_scale": 120, "background_error": 1.3}


@pytest.fixture
def prior():
    return problems.background(members=None)


def rational_quadratic(r):
    return 1 / (1 + r**2)


@pytest.mark.parametrize("max_obs", [8, None])
@pytest.mark.parametrize(
    "correlation",
    ["gaussian", "exponential", "soar", "toar", "matern", "gaspari_cohn", rational_quadratic],
)
def test_correlations(prior, correlation, max_obs):
    table = problems.observations(prior, 40)
    problems.check(prior, table, "oi", correlation=correlation, max_obs=max_obs, **OPTIONS)


@pytest.mark.parametrize("smoothness", [0.3, 0.5, 1.0, 2.5, 3.7])
def test_matern_smoothness(prior, smoothness):
    table = problems.observations(prior)
    problems.check(prior, table, "oi", correlation="matern", smoothness=smoothness, **OPTIONS)


@pytest.mark.parametrize("max_obs", [1, 2, 7, 33, 79, 80, 500])
def test_the_nearest_are_selected(prior, max_obs):
    problems.check(prior, problems.observations(prior, 80), "oi", max_obs=max_obs, **OPTIONS)


def test_fifty_of_very_many_are_selected_by_default(prior):
    problems.check(prior, problems.observations(prior, 1500), "oi", **OPTIONS)


@pytest.mark.parametrize("positions", [[8.0, 12.0], [12.0, 8.0], [9.0, 9.0, 9.0]], ids=str)
def test_ties_go_to_the_earlier_observation(positions):
    prior = problems.background(problems.LINE, members=None)
    table = problems.observations(prior, len(positions)).assign(x=positions)
    problems.check(prior, table, "oi", length_scale=3, background_error=1, max_obs=1)


@pytest.mark.parametrize("max_obs", [8, None])
def test_background_error_as_a_field(prior, max_obs):
    field = np.exp((problems.background(members=None, seed=5).temperature - problems.MEAN) / 2)
    options = OPTIONS | {"background_error": field.transpose("lon", "lat"), "max_obs": max_obs}
    problems.check(prior, problems.observations(prior), "oi", **options)


@pytest.mark.parametrize("max_obs", [20, None])
@pytest.mark.parametrize("correlation", ["gaussian", "soar", "matern"])
def test_errors_a_thousand_times_smaller_than_the_background_error(prior, correlation, max_obs):
    table = problems.observations(prior, 40, error=1e-3)
    problems.check(prior, table, "oi", correlation=correlation, max_obs=max_obs, **OPTIONS)
