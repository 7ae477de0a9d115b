"""Each observation's share of an increment."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import oracle, problems
from xda.diagnostics import attribution, contributions

PLACE = {"lat": 44.2, "lon": 5.9}
NODE = {"lat": 44, "lon": 6}
OI = {"length_scale": 150, "background_error": 1.0}


def change(analysis, prior, name="temperature", **node):
    return float((analysis[name] - prior[name]).sel(node or NODE).mean())


@pytest.mark.parametrize(
    "name", [each for each in problems.METHODS if each not in ("cressman", "barnes")]
)
def test_a_share_is_what_the_oracle_loses_without_that_innovation(name):
    prior = problems.background(members=10 if "kf" in name else None)
    table, options = problems.observations(prior, 16), problems.METHODS[name]
    whole = change(oracle.analyze(prior, table, **options), prior)
    expected, background = [], oracle.observe(prior, table).mean(axis=1)
    for row in table.index[:6]:
        quiet = table.assign(value=table["value"].where(table.index != row, background))
        expected.append(whole - change(oracle.analyze(prior, quiet, **options), prior))
    found = contributions(prior, table, PLACE, **options)
    np.testing.assert_allclose(found["share"][:6], expected, atol=1e-5)
    assert (found["share"].sum(), found["increment"]) == pytest.approx((whole, whole), abs=1e-5)


@pytest.mark.parametrize(
    ("members", "options"),
    [
        (None, {"method": "cressman", "radius": 300}),
        (None, {"method": "3dvar", **OI}),
        (None, {**OI, "drift": ["bias", "background"], "max_obs": 8}),
        (None, {**OI, "transforms": {"temperature": "log"}, "background_error": 0.1}),
        (None, {**OI, "qc": {"superob": "200 km"}}),
        (None, {"method": "enoi", "radius": 400, "ensemble": problems.background(seed=3)}),
        (None, {}),
        (10, {"method": "eakf", "radius": 300}),
        (10, {"method": "denkf", "radius": 300, "rtps": 0.5, "inflation": 1.2}),
        (10, {"method": "hybrid", "radius": 400, "ensemble_weight": 0.5, **OI}),
        (10, {"radius": 400, "stride": 4}),
        (10, {"radius": 400, "bounds": {"temperature": (10, None)}}),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped:xda.XdaWarning")
def test_shares_sum_to_the_increment_of_the_analysis(members, options):
    prior = problems.background(members=members)
    table = problems.observations(prior, 24)
    whole = change(prior.xda.analyze(table, **options), prior)
    found = contributions(prior, table, PLACE, **options)
    assert abs(whole) > 1e-3
    assert (found["share"].sum(), found["increment"]) == pytest.approx((whole, whole), abs=1e-4)


def test_a_bias_is_shared_as_kriging_shares_it():
    prior = xr.Dataset({"t": ("x", np.zeros(9))}, {"x": np.arange(9.0)})
    x, d = np.array([1.0, 3, 4, 8]), np.array([1.0, 2, -0.5, 1.5])
    table = pd.DataFrame({"x": x, "t": d, "t_error": 0.5})
    options = {"length_scale": 2, "background_error": 1, "drift": {"bias": 2.0}}
    B = np.exp(-((np.append(x, 5)[:, None] - x) ** 2) / 8) + 4
    gain = np.linalg.solve(B[:4] + 0.25 * np.eye(4), B[4])
    found = contributions(prior, table, {"x": 5}, **options)
    np.testing.assert_allclose(found["share"], gain * d, atol=1e-9)


def test_a_level_a_time_and_another_variable_of_a_lazy_background():
    one = problems.background(variables=("temperature", "salt"), depth=[0, 50, 200])
    times = pd.to_datetime(["2020-01-01", "2020-01-02"])
    prior = xr.concat([one, one * 1.05], pd.Index(times, name="time"))
    table = problems.observations(one, 20).assign(time=times.repeat(10))
    options = {"radius": 500, "vertical_radius": 400}
    at = {"depth": 60, "time": "2020-01-02"}
    found = contributions(prior.chunk(lon=5), table, PLACE | at, variable="salt", **options)
    node = NODE | at | {"depth": 50}
    whole = change(prior.xda.analyze(table, **options), prior, "salt", **node)
    assert found["share"].sum() == pytest.approx(whole) and not found["share"][:10].any()
    assert found["increment"].attrs["depth"] == "50"
    for position, more, words in [
        (PLACE | at, {}, "variable="),
        (PLACE | at, {"variable": "slat"}, "Did you mean 'salt'"),
        (PLACE | {"depth": 0}, {"variable": "salt"}, "varies along 'time'"),
        (at | {"lat": 0, "lon": 0}, {"variable": "salt"}, "outside the grid"),
        ((44, 6), {"variable": "salt"}, "one place"),
    ]:
        with pytest.raises(xda.XdaError, match=words):
            contributions(prior, table, position, **options, **more)


def test_a_point_out_of_reach_has_no_shares_and_a_masked_one_is_refused():
    prior = problems.background()
    table = problems.observations(prior, 5, lon=(0, 1))
    assert not contributions(prior, table, PLACE, radius=100)["share"].any()
    with pytest.raises(xda.XdaError, match="has no value"):
        contributions(prior.where(prior["lon"] != 6), table, PLACE, radius=100)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "local_pf", "radius": 400}, "not linear"),
        ({"method": "barnes", "radius": 300}, "single pass"),
        ({"method": "etkf"}, "among 20 at most"),
    ],
)
def test_what_cannot_be_shared_is_refused(options, words, monkeypatch):
    monkeypatch.setattr(attribution, "_MOST", 20 if "most" in words else 100)
    prior = problems.background()
    with pytest.raises(xda.XdaError, match=words):
        contributions(prior, problems.observations(prior, 24), PLACE, **options)


def test_one_field_gets_no_advice_about_members():
    prior = problems.background(members=None)
    table = problems.observations(prior, 16)
    with warnings.catch_warnings(action="error", category=xda.XdaWarning):
        found = contributions(prior, table, PLACE, obs_error=0.05, **OI)
    assert found["share"].sum() == pytest.approx(found["increment"].item())
