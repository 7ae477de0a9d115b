"""The hybrid against its covariance written out."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag

import xda
from tests import oracle, problems
from tests.covariance import dense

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
    table["value"] += stacked(single)[index, 0] - problems.MEAN  # scattered about the background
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


def test_further_radii_taper_the_ensembles_part(either_solver):
    one = problems.background(members=6, pressure=[1000, 850, 700, 500]).isel(
        lat=slice(4), lon=slice(5)
    )
    prior = dense.with_times(one, [0, 3]).transpose("member", ...)
    prior["temperature"] += np.random.default_rng(0).normal(size=prior["temperature"].shape)
    (table, index), nodes = dense.on_nodes(prior, 50), dense.nodes(prior)
    hours = (nodes["time"] - nodes["time"][0]) / np.timedelta64(1, "h")
    X, apart = prior["temperature"].values.reshape(6, -1).T, dense.apart(nodes)
    high = dense.gaps(np.log(nodes["pressure"]))
    tapers = [
        oracle.taper_weights(*each) for each in [(apart, 400), (high, 0.5), (dense.gaps(hours), 8)]
    ]
    analytic = 1.2**2 * np.exp(-((apart / 60) ** 2 + (high / 0.2) ** 2) / 2)
    B = 0.7 * np.prod(tapers, axis=0) * np.cov(X) + 0.3 * analytic
    options = {"vertical_radius": 0.5, "time_radius": "8 h", "vertical_length_scale": 0.2}
    options |= OPTIONS | {"ensemble_weight": 0.7, "times": "joint"}
    actual = prior.xda.analyze(table, "hybrid", **options)
    dense.close(actual["temperature"].mean("member"), dense.blue(X.mean(axis=1), B, index, table))
    lazy = prior.chunk(pressure=2, lat=3).xda.analyze(table, "hybrid", **options)
    xr.testing.assert_identical(lazy.compute(), actual)


def test_relaxation_follows_its_definitions(prior):
    table, options = (
        problems.observations(prior),
        OPTIONS | {"ensemble_weight": 0.5, "inflation": 1.1},
    )
    plain, rtpp, rtps = (
        stacked(prior.xda.analyze(table, "hybrid", **options, **more))
        for more in ({}, {"rtpp": 0.4}, {"rtps": 0.4})
    )
    before = 1.1 * oracle.anomalies(stacked(prior))
    dense.close(rtpp, plain + 0.4 * (before - oracle.anomalies(plain)))
    dense.close(rtps.mean(axis=1), plain.mean(axis=1))
    dense.close(rtps.std(axis=1), 0.6 * plain.std(axis=1) + 0.4 * before.std(axis=1))


def test_adaptive_inflation_makes_up_what_the_other_errors_leave():
    """d² = 3² = error² + (1 − w) σ² + w λ² spread², with a spread of one."""
    prior = xr.Dataset({"u": (("member", "x"), [[-1.0] * 2, [0] * 2, [1] * 2])}, {"x": [0.0, 1]})
    table = xr.Dataset({"x": ("obs", [0.0]), "u": ("obs", [3.0]), "u_error": ("obs", [1.0])})
    options = {"length_scale": 1, "background_error": 2, "radius": 5, "ensemble_weight": 0.25}
    found = prior.xda.analyze(table, "hybrid", inflation="adaptive", **options)
    assert found.attrs["xda_inflation"] == pytest.approx(np.sqrt((9 - 1 - 3) / 0.25))
