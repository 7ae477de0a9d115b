"""Simulated observations and scores."""

import numpy as np
import pytest
import xarray as xr

from xda import XdaError, cycle, models

WIND = models.Advection(size=20)


def test_observations_are_the_truth_plus_the_stated_error():
    twin = models.Twin(WIND, WIND.initial(), np.arange(1, 101), obs_error=0.3)
    obs = twin.observations
    assert (obs.sizes["obs"], twin.truth.sizes["time"]) == (2000, 101)
    np.testing.assert_allclose(obs.truth, np.sin(2 * np.pi * (obs.x - obs.time) / 20), atol=1e-12)
    assert (obs.value - obs.truth).std() == pytest.approx(0.3, rel=0.05)


def test_a_random_network_changes_with_time():
    model = models.BarotropicVorticity(size=8)
    twin = models.Twin(model, model.initial(), [0, 0.1], network=5)
    obs = twin.observations
    exact = twin.truth.vorticity.sel(time=obs.time, x=obs.x, y=obs.y)
    np.testing.assert_allclose(obs.truth, exact, atol=1e-12)
    assert obs.x[:5].values.tolist() != obs.x[5:].values.tolist()


def test_stations_between_points_are_interpolated():
    twin = models.Twin(WIND, WIND.initial(np.arange(20)), [2], network={"x": [4.5, 19.5]})
    np.testing.assert_allclose(twin.observations.truth, [2.5, 17.5])


def test_scores_of_a_known_error():
    twin = models.Twin(WIND, WIND.initial(), [1, 2, 3])
    members = twin.truth + xr.DataArray([1.0, 3.0], dims="member")
    weighted = members.assign_coords(weight=("member", [0.75, 0.25]))
    scores = twin.scores(
        xr.DataTree.from_dict({"forecast": members, "analysis": weighted}), burn_in=2
    )
    assert scores.time.values.tolist() == [2, 3]
    np.testing.assert_allclose(scores.rmse.mean("time"), [[2], [1.5]])
    np.testing.assert_allclose(scores.spread.mean("time") ** 2, [[2], [0.75]])


def test_times_that_differ_by_rounding_are_all_scored():
    twin = models.Twin(WIND, WIND.initial(), np.arange(1, 11) / 10)
    estimate = twin.truth.assign_coords(time=np.arange(11) * 0.1) + 2
    scores = twin.scores(xr.DataTree.from_dict({"analysis": estimate}))
    np.testing.assert_allclose(scores.rmse.values.ravel(), [2] * 11)


def test_the_spread_of_a_kalman_filter_is_its_stated_error():
    model = models.Linear(2)
    twin = models.Twin(model, model.initial(), [1], obs_error=2)
    result = cycle(model, model.initial(), twin.observations, method="kf", background_error=1)
    np.testing.assert_allclose(twin.scores(result).spread.squeeze(), [2, 2**0.5])


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([2, 1], {}, "rises"),
        ([], {}, "rises"),
        ([1], {"network": 4}, "only 3"),
        ([1], {"network": {"x": [7]}}, "no value"),
        ([1], {"obs_error": {"v": 1}}, "'v'"),
        ([100], {}, "not finite"),
    ],
)
def test_mistakes_are_named(times, options, message):
    model = models.Lorenz63(step=1)
    with pytest.raises(XdaError, match=message):
        models.Twin(model, model.initial(), times, **options)
