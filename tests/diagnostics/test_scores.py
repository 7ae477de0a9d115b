"""Scores against dense formulas, and against errors that are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import xda
from tests import problems
from xda import cycle, diagnostics
from xda.covariance.observation_errors import ObservationErrors
from xda.diagnostics import statistics

OI = {"method": "oi", "correlation": "gaussian", "length_scale": 5, "background_error": 1.0}


def twin(count=1500, members=None, seed=0):
    """On a line: errors of 1 with Gaussian correlation over 5 points, and observed ones of 0.5."""
    generator = np.random.default_rng(seed)
    kernel = np.exp(-(np.arange(-25, 26) ** 2) / 5**2)
    noise = generator.standard_normal((1 + (members or 0), 2 * count + 50))
    fields = np.array([np.convolve(row, kernel / np.linalg.norm(kernel), "valid") for row in noise])
    values = (("member", "x"), fields[1:]) if members else ("x", np.zeros(2 * count))
    prior = xr.Dataset({"t": values}, {"x": np.arange(2.0 * count)})
    observed = fields[0, ::2] + 0.5 * generator.standard_normal(count)
    return prior, pd.DataFrame({"x": prior["x"].values[::2], "t": observed, "t_error": 0.5})


@pytest.fixture(scope="module")
def small():
    prior = problems.background(members=6, variables=("t", "u"))
    table = problems.joined(
        problems.observations(prior, 14, "t"), problems.observations(prior, 9, "u", seed=2)
    )
    table["network"] = np.resize([2, 1, np.nan], len(table))
    table.loc[0, "lat"] = 0.0  # off the grid
    with pytest.warns(xda.XdaWarning, match="1 outside grid"):
        return prior, table, prior.xda.assimilate(table, method="etkf")


def test_scores_match_the_dense_formulas(small):
    prior, table, result = small
    table = table[1:]
    members, y, r = (
        prior.xda.observe(table).values,
        table["value"].values,
        table["error"].values ** 2,
    )
    b, d = np.cov(members.T), y - members.mean(axis=0)
    gain = b @ np.linalg.inv(b + np.diag(r))
    own = (table["variable"] == "t").values
    covariance = (b + np.diag(r))[np.ix_(own, own)]
    pairs = np.abs(members[:, None] - members).mean(axis=(0, 1))
    left = np.diag(b - gain @ b)
    bias = left * (3 - 2 * left / np.diag(b)) / 6
    expected = {
        "count": 13,
        "background_bias": d[own].mean(),
        "analysis_rms": np.sqrt(np.mean((d - gain @ d)[own] ** 2)),
        "chi_square": np.mean(d[own] ** 2 / np.diag(covariance)),
        "desroziers_obs_error": np.sqrt(np.mean(((d - gain @ d) * d - bias)[own])),
        "desroziers_background_error": np.sqrt(np.mean((gain @ d * d)[own])),
        "background_crps": np.mean((np.abs(members - y).mean(axis=0) - pairs / 2)[own]),
        "dfs": np.diag(gain)[own].sum(),
        "log_evidence": stats.multivariate_normal(cov=covariance).logpdf(d[own]),
    }
    found = diagnostics.scores(result).sel(variable="t")
    assert {name: found[name].item() for name in expected} == pytest.approx(expected, rel=1e-6)


def test_groups_keep_rows_that_have_no_label(small):
    _, table, result = small
    found = diagnostics.scores(result, by="network")
    assert found["count"].values.tolist() == [[5, 4, 4], [3, 3, 3]]
    rows = (table["variable"] == "u") & (table["network"] == 1)
    misfit = (table["value"] - result["observations"]["background"].values)[rows]
    assert found["background_bias"].sel(variable="u", network=1) == pytest.approx(misfit.mean())


@pytest.mark.filterwarnings("ignore:Dropped 1 of 23")  # given when dask computes
def test_lazy_and_saved_results_score_alike(small, tmp_path):
    prior, table, result = small
    result.to_netcdf(tmp_path / "result.nc")
    for other in tmp_path / "result.nc", prior.chunk(lat=5).xda.assimilate(table, method="etkf"):
        xr.testing.assert_allclose(diagnostics.scores(other), diagnostics.scores(result))


def test_a_cycled_run_is_scored_by_time():
    prior = problems.background(problems.LINE)
    table = problems.observations(prior, 10).assign(time=np.repeat([1.0, 2.0], 5))
    run = cycle(lambda state, *_: state, prior.assign_coords(time=0.0), table, method="etkf")
    first = table[:5].drop(columns="time")
    bias = np.mean(first["value"].values - prior.xda.observe(first).values)
    found = diagnostics.scores(run, by="time")
    assert found["background_bias"].sel(time=1).item() == pytest.approx(bias)
    assert found["log_evidence"].attrs["covariance"] == "diagonal"


def test_withheld_predictions_give_no_desroziers_estimate():
    prior, table = twin(100)
    withheld = prior.xda.cross_validate(table, folds=2, **OI)
    found = diagnostics.scores(withheld)
    rms = np.sqrt(((withheld["value"] - withheld["analysis"]) ** 2).mean().item())
    assert found["analysis_rms"].item() == pytest.approx(rms)
    assert found[["desroziers_obs_error", "dfs"]].to_dataarray("score").isnull().all()
    assert "predicts withheld observations better" in diagnostics.verdict(withheld)


@pytest.mark.parametrize("stated", [0.5, 1.0])
@pytest.mark.parametrize(("members", "options"), [(None, OI), (40, {"radius": 30})])
def test_desroziers_recovers_the_observation_error(stated, members, options):
    prior, table = twin(members=members)
    error = stated
    for _ in range(1 if stated == 0.5 else 4):  # from a wrong start it is a fixed-point iteration
        result = prior.xda.assimilate(table, obs_error=error, **options)
        error = diagnostics.scores(result)["desroziers_obs_error"].item()
    assert error == pytest.approx(0.5, rel=0.1)


def test_desroziers_is_not_misled_by_ten_members():
    """Lone observations, for which the plain formula is 11% too high."""
    random, x = np.random.default_rng(0), np.arange(20_000.0)
    truth, *members = random.normal(size=(11, len(x)))
    prior = xr.Dataset({"u": (("member", "x"), members)}, {"x": x})
    table = pd.DataFrame({"x": x, "u": random.normal(truth, 0.5), "u_error": 0.5})
    found = diagnostics.scores(prior.xda.assimilate(table, radius=0.5))
    assert found["desroziers_obs_error"].item() == pytest.approx(0.5, rel=0.04)


def test_scores_of_a_covariance_that_is_not_saved():
    prior, table = twin(1000)
    found = diagnostics.scores(prior.xda.assimilate(table, **OI))
    b = np.exp(-0.5 * (np.subtract.outer(*[table["x"].values] * 2) / 5) ** 2)
    exact = np.trace(np.linalg.solve(b + 0.25 * np.eye(1000), b))
    assert found["dfs"].item() == pytest.approx(exact, rel=0.15)
    evidence = stats.norm(scale=1.25**0.5).logpdf(table["t"]).sum()
    assert found["log_evidence"].item() == pytest.approx(evidence)


def test_ranks_are_flat_only_for_a_sound_ensemble():
    prior, table = twin(3000, members=9)
    sound, narrow = (
        diagnostics.rank_histogram((prior * factor).xda.assimilate(table, radius=10))[0].values
        for factor in (1, 0.3)
    )
    np.testing.assert_allclose(sound, 300, rtol=0.25)
    assert min(narrow[[0, -1]]) > 2 * max(narrow[3:7])


def test_ties_spread_over_the_ranks():
    ranks = statistics.ranks(np.zeros((4000, 3)), np.zeros(4000), np.full(4000, np.nan), seed=0)
    np.testing.assert_allclose(np.bincount(ranks), [1000] * 4, rtol=0.1)


def test_spread_against_skill_bins_by_expectation():
    columns = {"value": [2.0, 7, -2, 1], "background_spread": [0.0, 4, 0, 4], "error": [3.0] * 4}
    columns |= {"background": [0.0] * 4, "analysis": [0.0] * 4}
    table = xr.Dataset({key: ("obs", each) for key, each in columns.items()})
    found = diagnostics.spread_skill(table, bins=2)
    np.testing.assert_allclose([found["expected"][0], found["actual"][0]], [[3, 5], [2, 5]])


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 9), st.integers(2, 9), st.floats(1e-3, 1e3), st.integers(0, 99))
def test_evidence_and_crps_at_any_shape_and_scale(count, size, scale, seed):
    generator = np.random.default_rng(seed)
    members, y = (scale * generator.standard_normal(shape) for shape in ((count, size), count))
    error = scale * generator.uniform(0.2, 2, count)
    dense = stats.multivariate_normal(cov=np.cov(members) + np.diag(error**2)).logpdf(y)
    assert ObservationErrors(error).log_evidence(
        y + members.mean(axis=1), members
    ) == pytest.approx(dense)
    pairs = np.abs(members[:, None] - members[:, :, None]).mean(axis=(1, 2))
    expected = np.abs(members - y[:, None]).mean(axis=1) - pairs / 2
    np.testing.assert_allclose(statistics.crps(members, y), expected)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda t: t, {}, "agree with the errors"),
        (lambda t: t.assign(t=5 * t["t"]), {}, "spread is too small.*Raise background_error"),
        (lambda t: t, {"background_error": 4.0}, "Lower background_error"),
        (lambda t: t.assign(t=t["t"] + 1), {}, "above the background"),
        (lambda t: t.assign(t=t["t"] + 30 * (t.index % 100 == 0)), {}, "outliers.*qc=True"),
        (lambda t: t.assign(t_error=0.2), {}, "imply an observation error of 0.[45]"),
        (lambda t: t.assign(x=2 * t["x"]), {}, "50% of the observations were dropped"),
        (lambda t: t.assign(x=-5.0), {}, "No observation was used"),
        (lambda t: t[:5], {}, "not everything could be checked"),
    ],
)
@pytest.mark.filterwarnings("ignore:The spread is too small")
@pytest.mark.filterwarnings("ignore:Dropped (300|600) of 600")
def test_the_verdict_names_the_fault(change, options, words):
    prior, table = twin(600)
    verdict = diagnostics.verdict(prior.xda.assimilate(change(table), **OI | options))
    assert pd.Series([verdict]).str.contains(words).item(), verdict


def test_mistakes_name_their_cure(small):
    prior, _, result = small
    with pytest.raises(xda.XdaError, match="Did you mean 'network'"):
        diagnostics.scores(result, by="netwrk")
    with pytest.raises(xda.XdaError, match="assimilate"):
        diagnostics.scores(prior)
    with pytest.raises(xda.XdaError, match="needs members"):
        diagnostics.rank_histogram(result["observations"].to_dataset())
    with pytest.raises(xda.XdaError, match="whole number"):
        diagnostics.spread_skill(result, bins=0)
