"""The hybrid against its covariance written out."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag

import xda
from tests import oracle, problems
from tests.variational import dense

OPTIONS = {"length_scale": 60, "background_error": {"temperature": 1.2}, "radius": 400}


@pytest.fixture
def prior():
    return problems.background(members=6, variables=("temperature", "wind"))


def stacked(dataset):
    """(state, member)."""
    return np.hstack([dataset[name].values.reshape(-1, 126) for name in ("temperature", "wind")]).T


def covariance(prior, weight, inflation):
    apart = dense.apart(dense.nodes(prior))
    localized = np.tile(oracle.taper_weights(apart, 400), (2, 2)) * np.cov(stacked(prior))
    analytic = block_diag(1.2**2 * np.exp(-((apart / 60) ** 2) / 2), 0 * apart)
    return weight * inflation**2 * localized + (1 - weight) * analytic


@pytest.mark.parametrize("weight", [0, 0.3, 1])
def test_the_mean_gets_the_gain_and_anomalies_half(prior, either_solver, weight):
    table, index = dense.on_nodes(prior, 90)
    K = dense.gain(covariance(prior, weight, 1.1), index, np.diag(table.error**2))
    mean, X = stacked(prior).mean(axis=1), 1.1 * oracle.anomalies(stacked(prior))
    expected = (mean + K @ (table.value - mean[index]))[:, None] + X - K @ X[index] / 2
    actual = prior.xda.analyze(table, "hybrid", ensemble_weight=weight, inflation=1.1, **OPTIONS)
    dense.close(stacked(actual), expected)


@pytest.mark.parametrize("weight", [0, 0.6, 1])
def test_a_static_ensemble(prior, weight):
    single = problems.background(members=None, variables=("temperature", "wind"), seed=7)
    table, index = dense.on_nodes(prior, 40)
    options = OPTIONS | {"ensemble": prior, "ensemble_weight": weight, "inflation": 0.8}
    result, B = single.xda.assimilate(table, "hybrid", **options), covariance(prior, weight, 0.8)
    dense.close(stacked(result.analysis), dense.blue(stacked(single)[:, 0], B, index, table))
    K = dense.gain(B, index, np.diag(table.error**2))
    dense.close(result.diagnostics.dfs.max(), np.trace(K[index]))


def test_with_no_weight_it_is_exact_oi_between_the_nodes(prior):
    table, mean = problems.observations(prior, 50), prior[["temperature"]].mean("member")
    actual = prior.xda.analyze(table, "hybrid", ensemble_weight=0, **OPTIONS)
    expected = oracle.analyze(
        mean, table, "oi", length_scale=60, background_error=1.2, max_obs=None
    )
    dense.close(actual.temperature.mean("member"), expected.temperature)
    xr.testing.assert_identical(actual.wind, prior.wind)


def test_a_linear_operator_is_the_observation_it_stands_for(prior):
    table, options = problems.observations(prior), OPTIONS | {"ensemble_weight": 0.5}
    doubled = table.assign(variable="double", value=2 * table.value, error=2 * table.error)
    operators = {"double": lambda ds: 2 * ds.temperature}
    actual = prior.xda.analyze(doubled, "hybrid", operators=operators, **options)
    dense.close(stacked(actual), stacked(prior.xda.analyze(table, "hybrid", **options)))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_chunks_change_no_bit(prior, dtype):
    prior, table = prior.astype(dtype), problems.observations(prior, 60, lon=(0, 2))
    options = OPTIONS | {
        "ensemble_weight": 0.5,
        "inflation": 1.05,
        "length_scale": 30,
        "radius": 200,
    }
    lazy = prior.chunk(member=4, lat=4, lon=5).xda.analyze(table, "hybrid", **options)
    xr.testing.assert_identical(lazy.compute(), prior.xda.analyze(table, "hybrid", **options))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ensemble_weight": 1.5}, "from 0 to 1"),
        ({"variables": "wind"}, "must update what is observed"),
        ({"background_error": {"wind": 1}}, "no entry for 'temperature'"),
    ],
)
def test_mistakes(prior, options, cause):
    options = OPTIONS | {"ensemble_weight": 0.5} | options
    with pytest.raises(xda.XdaError, match=cause):
        prior.xda.analyze(problems.observations(prior), "hybrid", **options)


def test_an_operator_that_nothing_observes_changes_nothing(prior):
    single, table = prior.mean("member"), problems.observations(prior)
    options = OPTIONS | {"ensemble": prior, "ensemble_weight": 0.5}
    actual = single.xda.analyze(table, "hybrid", operators={"gust": lambda ds: ds.wind}, **options)
    xr.testing.assert_identical(actual, single.xda.analyze(table, "hybrid", **options))
