"""What `assimilate` reports beside the analysis, against the oracle."""

import numpy as np
import pytest

import xda  # noqa: F401
from tests import oracle, problems
from tests.problems import ENSEMBLE_METHODS, FIELD_METHODS, METHODS


def assert_reported(names, prior, table, **options):
    actual = prior.xda.assimilate(table, **options)["diagnostics"]
    expected = oracle.assimilate(prior, table, **options).diagnostics
    for name in names:
        relative = 1e-6 if name == "dfs" else 0
        np.testing.assert_allclose(actual[name], expected[name], relative, 1e-6, err_msg=name)


def problem(name, count=30, error=0.5, **levels):
    prior = problems.background(members=None if name in FIELD_METHODS else 10, **levels)
    return prior, problems.observations(prior, count, error=error)


@pytest.mark.parametrize("name", METHODS)
def test_increment(name):
    assert_reported(["temperature_increment"], *problem(name), **METHODS[name])


@pytest.mark.parametrize("name", ["oi", "oi-exact", *ENSEMBLE_METHODS])
@pytest.mark.parametrize("error", [0.5, 1e-3])
def test_analysis_error(name, error):
    assert_reported(["temperature_error"], *problem(name, error=error), **METHODS[name])


@pytest.mark.parametrize("name", ["oi", "oi-exact", "etkf", "letkf", "enkf-global", "enkf-R"])
@pytest.mark.parametrize(("count", "error"), [(4, 0.5), (90, 0.5), (30, 1e-3)])
def test_count_and_innovation_dfs(name, count, error):
    assert_reported(["n_obs", "dfs"], *problem(name, count, error), **METHODS[name])


def test_letkf_with_levels_inflation_and_a_cap():
    names = ["temperature_increment", "temperature_error", "n_obs", "dfs"]
    prior, table = problem("letkf", 60, height=np.linspace(0, 5000, 30))
    assert_reported(names, prior, table, inflation=1.1, max_obs=7, **METHODS["letkf"])


def test_oi_error_with_a_background_error_field():
    prior, table = problem("oi")
    options = METHODS["oi"] | {"background_error": prior.temperature / 8}
    assert_reported(["temperature_error", "dfs"], prior, table, **options)


@pytest.mark.parametrize("name", METHODS)
def test_the_observations_group_holds_h_of_background_and_analysis(name):
    prior, table = problem(name)
    result = prior.xda.assimilate(table, **METHODS[name])
    analysis = oracle.analyze(prior, table, **METHODS[name])
    problems.assert_close(result["analysis"], analysis, prior)
    for column, state in {"background": prior, "analysis": analysis}.items():
        expected = oracle.observe(state, table).mean(-1)
        np.testing.assert_allclose(result["observations"][column], expected, 0, 1e-6)
