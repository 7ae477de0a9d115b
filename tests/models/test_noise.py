"""Random fields have the statistics that were asked for."""

import numpy as np
import pytest
import xarray as xr

from xda import XdaError, models


def test_correlation_wraps_round_a_ring():
    noise = models.Advection(size=30).initial(0, members=4000, spread=2, length_scale=3).u.values
    apart = np.minimum(np.arange(30), 30 - np.arange(30))
    np.testing.assert_allclose(np.cov(noise.T)[0] / 4, np.exp(-(apart**2) / 18), atol=0.07)


def test_correlation_on_earth_follows_the_chord_and_the_levels():
    coords = {"lon": [0.0, 5, 10, 355], "depth": [0.0, 10, 20], "lat": [0.0, 60]}
    state = xr.DataArray(np.zeros((4, 3, 2)), coords).to_dataset(name="temp")
    options = {"members": 3000, "length_scale": "500 km", "level_correlation": 0.8}
    noise = models.perturb(state, 1.0, **options).temp
    found = (noise * noise.isel(lon=0, depth=0)).mean("member")
    chord = 2 * 6371 * np.cos(np.deg2rad(state.lat)) * np.sin(np.deg2rad(state.lon) / 2)
    expected = np.exp(-0.5 * (chord / 500) ** 2) * 0.8 ** (state.depth / 10)
    assert abs(found - expected).max() < 0.08


def test_only_the_named_variables_change_and_gaps_stay():
    state = xr.Dataset({"a": ("x", np.float32([0, np.nan, 0])), "b": ("x", [1.0, 2, 3])})
    spread = xr.DataArray([0, np.nan, 5], dims="x")
    result = models.perturb(state, {"a": spread}, members=2000)
    np.testing.assert_allclose(result.a.std("member", skipna=False), spread, rtol=0.05)
    assert result.a.dtype == "float32"
    xr.testing.assert_identical(result.b, state.b)


def test_one_seed_repeats_but_does_not_tie_a_member_to_the_truth():
    model = models.Lorenz96()
    xr.testing.assert_identical(model.initial(members=3), model.initial(members=3))
    assert (model.initial(members=3).u != model.initial(spread=1).u).all()
    assert (model.initial(members=3).u != model.initial(members=3, seed=1).u).all()


def test_model_error_is_new_for_each_call_and_repeats_for_the_same_times():
    model = models.Stochastic(models.Linear([[1.0]]), 0.5)
    start = model.initial(members=4000, spread=0)
    first = model(start, 0, 1)
    assert model(first, 1, 2).u.var() == pytest.approx(2 * 0.5**2, rel=0.07)
    xr.testing.assert_equal(first, model(start, np.float64(0), 1.0))


@pytest.mark.parametrize(
    ("spread", "options", "message"),
    [
        (-1, {}, "standard deviation"),
        ({"v": 1}, {}, "'v'"),
        (xr.DataArray([1.0, 1.0], dims="x"), {}, "grid"),
        (1, {"members": 2}, "members already"),
        (1, {"length_scale": "3 km"}, "no length units"),
    ],
)
def test_mistakes_are_named(spread, options, message):
    with pytest.raises(XdaError, match=message):
        models.perturb(models.Lorenz96().initial(members=2), spread, **options)
