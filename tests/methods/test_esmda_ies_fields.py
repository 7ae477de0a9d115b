"""Gridded priors, with and without localization."""

import numpy as np
import pytest
import xarray as xr

from tests import oracle, problems
from xda import XdaError, XdaWarning, invert


def observing(table):
    return lambda ds: ds.xda.observe(table)


@pytest.mark.parametrize("radius", [None, 300])
def test_one_update_has_the_mean_of_the_oracle(radius):
    prior = problems.background(variables=("temperature", "salt"))
    table = problems.observations(prior)
    found = invert(observing(table), prior, table, "es", radius=radius)["analysis"].to_dataset()
    expected = oracle.analyze(prior, table, "letkf", radius=radius)
    xr.testing.assert_allclose(found.mean("member"), expected.mean("member"), rtol=0, atol=1e-6)


def test_local_iterations_end_at_the_local_update_of_a_linear_problem():
    prior = problems.background(problems.PLANE).assign(bias=("member", np.linspace(-1, 1, 10)))
    table = problems.observations(prior).round({"x": 0, "y": 0})
    arguments = lambda ds: ds.xda.observe(table), prior, table
    once = invert(*arguments, "es", radius=5)["analysis"].to_dataset()
    result = invert(*arguments, "ies", radius=5, tolerance=1e-5)
    assert result["diagnostics"]["gradient_norm"][1] < 1e-4
    xr.testing.assert_allclose(result["analysis"].to_dataset(), once, rtol=0, atol=1e-4)
    assert not once["bias"].equals(prior["bias"])


@pytest.mark.parametrize("method", ["esmda", "ies"])
def test_localization_helps_a_small_ensemble_with_a_nonlinear_model(method):
    fields = problems.background({"x": np.arange(150.0)}, members=21) - problems.MEAN
    prior, truth = fields.isel(member=slice(20)), fields.isel(member=[20])

    def forward(ds):
        u = ds["temperature"].rolling(x=3, center=True, min_periods=1).mean()
        return (u + 0.1 * u**3).rename(x="obs")

    value = forward(truth)[0].values + 0.2 * np.random.default_rng(0).standard_normal(150)
    table = xr.Dataset({"value": ("obs", value), "x": ("obs", fields.x.values)})

    def error(**options):
        found = invert(forward, prior, table, method, obs_error=0.2, **options)["analysis"]
        return float((found["temperature"].mean("member") - truth["temperature"][0]).std())

    local = error(radius=8)
    assert local < 0.5 * error()


def test_an_estimated_radius_is_recorded_and_repeats_the_run():
    prior = problems.background()
    table = problems.observations(prior)
    first = invert(observing(table), prior, table, "es", radius="auto")
    again = invert(observing(table), prior, table, "es", radius=first.attrs["xda_radius"])
    xr.testing.assert_equal(first["analysis"], again["analysis"])


@pytest.mark.parametrize("radius", [None, 300])
def test_missing_and_masked_points_stay(radius):
    prior = problems.background()
    table = problems.observations(prior, lon=(4, 13))
    prior = prior.where(prior.lon > 0).xda.assign_roles(mask=(prior.lat * 0 + prior.lon) > 2)
    found = invert(observing(table), prior, table, radius=radius)["analysis"]["temperature"]
    xr.testing.assert_equal(found[..., :3], prior["temperature"][..., :3])
    assert (found[..., 5:] != prior["temperature"][..., 5:]).all()


@pytest.mark.parametrize("method", ["esmda", "ies"])
def test_a_member_may_fail_under_localization(method):
    prior, calls = problems.background(problems.PLANE), []
    table = problems.observations(prior).round({"x": 0, "y": 0})

    def forward(ds):
        calls.append(None)
        return ds.xda.observe(table).where((ds.member != 3) | (len(calls) < 2))

    with pytest.warns(XdaWarning, match="1 of 10"):
        result = invert(forward, prior, table, method, radius=5)
    rows = result["observations"]
    assert result["analysis"].sizes["member"] == 9
    assert (rows["analysis"] - rows["value"]).std() < (rows["background"] - rows["value"]).std()


def test_localization_needs_positions():
    prior = problems.background()
    table = problems.observations(prior)[["value", "error"]]
    with pytest.raises(XdaError, match="no position"):
        invert(pytest.fail, prior, table, radius=300)
