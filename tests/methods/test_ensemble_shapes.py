"""Ensemble methods across the shapes that select one solver or another."""

import numpy as np
import pytest

from tests import problems
from tests.problems import ENSEMBLE_METHODS

SMALL = {"lat": np.linspace(40, 44, 5), "lon": np.linspace(0, 8, 9)}

every_method = pytest.mark.parametrize("options", ENSEMBLE_METHODS.values(), ids=ENSEMBLE_METHODS)
local_methods = pytest.mark.parametrize("name", ["letkf", "enkf-R"])
row_counts = pytest.mark.parametrize("rows", [1, 3, 120])


def ensemble(members, rows, dtype=float):
    levels = {"height": np.linspace(0, 5000, rows)} if rows > 1 else {}
    return problems.background(SMALL, members, dtype=dtype, **levels)


@local_methods
@row_counts
@pytest.mark.parametrize("members", [2, 3, 10, 41, 100])
def test_members_and_rows(name, members, rows):
    prior = ensemble(members, rows)
    problems.check(prior, problems.observations(prior, 100), **ENSEMBLE_METHODS[name])


@pytest.mark.parametrize("name", ["etkf", "enkf-global", "enkf-B"])
@pytest.mark.parametrize(("members", "rows"), [(2, 1), (3, 120), (41, 3), (100, 1)])
def test_members_and_rows_with_one_solve(name, members, rows):
    prior = ensemble(members, rows)
    problems.check(prior, problems.observations(prior, 60), **ENSEMBLE_METHODS[name])


@every_method
@row_counts
@pytest.mark.parametrize("count", [1, 5])
def test_fewer_observations_than_members(options, rows, count):
    prior = ensemble(20, rows)
    problems.check(prior, problems.observations(prior, count), **options)


@local_methods
@pytest.mark.parametrize("rows", [1, 120])
def test_very_many_observations(name, rows):
    prior = ensemble(20, rows)
    problems.check(prior, problems.observations(prior, 2500), **ENSEMBLE_METHODS[name])


@every_method
@row_counts
@pytest.mark.parametrize("count", [6, 150])
@pytest.mark.filterwarnings("ignore:With this radius")  # rightly: these levels are unrelated
def test_errors_a_thousand_times_smaller_than_the_spread(options, rows, count):
    prior = ensemble(20, rows)
    problems.check(prior, problems.observations(prior, count, error=1e-3), **options)


@row_counts
def test_errors_that_span_six_orders_of_magnitude(rows):
    prior = ensemble(41, rows)
    table = problems.observations(prior, 120).assign(error=np.geomspace(1e-3, 1e3, 120))
    problems.check(prior, table, "letkf", radius=400)


@local_methods
@row_counts
@pytest.mark.parametrize("error", [0.5, 1e-3])
def test_float32(name, rows, error):
    prior = ensemble(20, rows, np.float32)
    problems.check(prior, problems.observations(prior, 100, error=error), **ENSEMBLE_METHODS[name])


@pytest.mark.parametrize("rows", [1, 120])
@pytest.mark.filterwarnings("ignore:With this radius")  # likewise
def test_a_mean_far_larger_than_the_spread(rows):
    prior = ensemble(10, rows)
    table = problems.observations(prior)
    prior.temperature.values += 1e6
    problems.check(prior, table.assign(value=table.value + 1e6), "letkf", radius=300)
