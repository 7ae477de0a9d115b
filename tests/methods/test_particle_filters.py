"""Particle filters in a cycle."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.methods.linear_system import TABLE, TIMES, M, exact, initial, model, moments
from xda import XdaError, XdaWarning, cycle
from xda.kernels.resampling import RESAMPLING


@pytest.mark.parametrize(
    "options",
    [
        *({"method": "pf", "resampling": name} for name in RESAMPLING),
        {"method": "pf", "resample_below": 0},
        {"method": "pf", "resample_below": 0.5, "regularization": 0.5},
        {"method": "weighted_enkf"},
        {"method": "weighted_enkf", "resample_below": 0},
    ],
)
def test_many_members_give_the_kalman_filter(options):
    result = cycle(model, initial(40_000), TABLE, at=TIMES, model_error=0.6, **options)
    (means, covariances), expected = moments(result["analysis"]), exact(0.6)
    np.testing.assert_allclose(means, expected[0], atol=0.03)
    np.testing.assert_allclose(covariances, expected[1], atol=0.04)
    assert float(result["diagnostics"]["log_evidence"].sum()) == pytest.approx(
        expected[2], abs=0.05
    )


def test_the_enkf_proposal_keeps_more_members_when_observations_are_accurate():
    options = {"model_error": 1.5, "obs_error": 0.1}
    plain, guided = (
        cycle(model, initial(3000), TABLE, method, **options)["diagnostics"]["effective_size"]
        for method in ("pf", "weighted_enkf")
    )
    assert (guided > 5 * plain).all()


def test_the_flow_is_the_kalman_filter_for_linear_observations():
    result = cycle(model, initial(6), TABLE, "particle_flow", at=TIMES, tolerance=1e-9)
    for found, expected in zip(moments(result["analysis"]), exact(), strict=False):
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_flow_and_the_weights_agree_on_a_squared_observation():
    table, square = TABLE[:1].rename(columns={"u": "q"}), {"q": lambda ds: ds["u"] ** 2}
    options = {"operators": square, "obs_error": 0.3}
    arguments = table.drop(columns="u_error"), "particle_flow"
    flowed = moments(cycle(model, initial(500), *arguments, **options)["analysis"])
    weighed = moments(cycle(model, initial(50_000), arguments[0], "pf", **options)["analysis"])
    for found, expected in zip(flowed, weighed, strict=True):
        np.testing.assert_allclose(found, expected, atol=0.05)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.lists(st.sampled_from([0, 1e-300, 0.1, 1, 7]), min_size=1, max_size=12).filter(any))
def test_resampling_is_unbiased_and_within_its_bounds(sizes):
    weights, random = np.array(sizes) / sum(sizes), np.random.default_rng(0)
    expected = len(weights) * weights
    for name, draw in RESAMPLING.items():
        counts = np.array(
            [np.bincount(draw(weights, random), minlength=len(sizes)) for _ in range(200)]
        )
        assert (counts.sum(axis=1) == len(sizes)).all() and not counts[:, weights == 0].any()
        assert (np.abs(counts.mean(axis=0) - expected) <= 5 * np.sqrt(expected / 200) + 1e-9).all()
        most = {"systematic": 1, "stratified": 2}.get(name, np.inf)
        assert np.abs(counts - expected).max() <= most
        assert name != "residual" or (counts >= np.floor(expected)).all()


def test_any_likelihood_gives_its_own_weights_and_means():
    def cauchy(predicted, obs):
        return stats.cauchy.logpdf(predicted, obs["value"], obs["width"])

    start, table = initial(50), TABLE[:1].drop(columns="u_error").assign(width=0.4)
    result = cycle(model, start, table, "pf", likelihood=cauchy, resample_below=0)
    x = (start["u"].values @ M.T)[:, 0]
    weights = 1 / (0.4**2 + (x - 1.2) ** 2)
    np.testing.assert_allclose(result["analysis"]["weight"][0], weights / weights.sum())
    np.testing.assert_allclose(result["observations"]["analysis"], weights @ x / weights.sum())


def test_weights_survive_a_restart_and_a_store(tmp_path):
    options = {"method": "pf", "resample_below": 0}
    whole = cycle(model, initial(50), TABLE, **options)["analysis"].to_dataset()
    later = cycle(model, whole.sel(time=2.0), TABLE[3:], **options)["analysis"]
    np.testing.assert_allclose(later["weight"], whole["weight"][2:])
    cycle(model, initial(50), TABLE[:3], store=tmp_path, **options)
    resumed = cycle(model, initial(50), TABLE, store=tmp_path, **options)["analysis"]
    xr.testing.assert_equal(resumed.to_dataset().compute(), whole)


def test_collapse_is_reported_also_once_all_members_are_copies():
    with pytest.warns(XdaWarning, match="collapsed at time 1"):
        result = cycle(model, initial(30), TABLE, "pf", obs_error=1e-4)
    np.testing.assert_allclose(result["diagnostics"]["effective_size"], 1)
    best = np.abs((initial(30)["u"].values @ M.T)[:, 0] - 1.2).argmin()
    assert (result["analysis"]["u"][0] == result["forecast"]["u"][0, best].values).all()


def test_regularization_parts_the_copies():
    plain, parted = (
        cycle(model, initial(200), TABLE, "pf", regularization=each)["analysis"]["u"][-1, :, 0]
        for each in (0, 1)
    )
    assert len(np.unique(plain)) < 150 and len(np.unique(parted)) == 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resampling": "sytematic"}, "Did you mean 'systematic'"),
        ({"resample_below": 50}, "from 0 to 1"),
        ({"likelihood": "laplace"}, "must be a function"),
        ({"likelihood": lambda predicted, obs: 0.0}, "must give log densities"),
        ({"likelihood": lambda predicted, obs: predicted * np.nan}, "NaN"),
        ({"likelihood": lambda predicted, obs: predicted - np.inf}, "impossible for every"),
        ({"method": "weighted_enkf"}, "needs model_error"),
        ({"method": "weighted_enkf", "model_error": np.ones((2, 2))}, "every direction"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(XdaError, match=message):
        cycle(model, initial(10), TABLE, **{"method": "pf"} | options)
