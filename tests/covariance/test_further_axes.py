"""Decorrelation in the vertical, in time and by a covariate."""

import numpy as np
import pytest
import xarray as xr

import xda
from tests import problems
from tests.covariance import dense

OPTIONS = {"length_scale": 150, "background_error": 1.0}
GLOBAL = [{"method": "oi", "max_obs": None}, {"method": "3dvar"}]


def covariance(places, *scaled):
    squares = (dense.apart(places) / 150) ** 2 + sum(dense.gaps(each) ** 2 for each in scaled)
    return np.exp(-squares / 2)


def hills(prior):
    heights = np.random.default_rng(4).uniform(-100, 900, prior.temperature.shape[-2:])
    return xr.DataArray(heights, prior[["lat", "lon"]].coords, ("lat", "lon"), "elevation")


@pytest.mark.parametrize("method", GLOBAL)
@pytest.mark.parametrize(
    ("levels", "scale", "scaled"),
    [
        ({"height": [0.0, 300, 1000]}, "0.5 km", lambda at: at.height / 500),
        ({"pressure": [1000.0, 700, 300]}, 0.4, lambda at: np.log(at.pressure) / 0.4),
    ],
)
def test_vertical_length_scale(method, levels, scale, scaled):
    prior = problems.background(members=None, **levels)
    (table, index), at = dense.on_nodes(prior, 60), dense.nodes(prior)
    actual = prior.xda.analyze(table, vertical_length_scale=scale, **method, **OPTIONS)
    B = covariance(at, scaled(at))
    dense.close(actual.temperature, dense.blue(prior.temperature.values.ravel(), B, index, table))


@pytest.mark.parametrize("method", GLOBAL)
def test_time_scale(method):
    prior = dense.with_times(problems.background(members=None), [0, 3, 9])
    (table, index), at = dense.on_nodes(prior, 60), dense.nodes(prior)
    actual = prior.xda.analyze(table, time_scale="4 h", times="joint", **method, **OPTIONS)
    B = covariance(at, at.time.dt.hour / 4)
    dense.close(actual.temperature, dense.blue(prior.temperature.values.ravel(), B, index, table))


def test_max_obs_takes_the_nearest_in_the_combined_distance():
    prior = problems.background(members=None, height=[0.0, 310, 1000])
    (table, index), at, field = dense.on_nodes(prior, 70), dense.nodes(prior), hills(prior)
    options = {"vertical_length_scale": 500, "covariate": field, "covariate_scale": 400, **OPTIONS}
    B = covariance(at, at.height / 500, np.tile(field.values.ravel(), 3) / 400)
    x, expected = prior.temperature.values.ravel(), []
    for point in range(len(x)):
        own = np.argsort(-B[point, index])[:7]
        expected.append(dense.blue(x, B, index[own], table.iloc[own])[point])
    actual = prior.xda.analyze(table, method="oi", max_obs=7, **options)
    dense.close(actual.temperature, expected)
    lazy = prior.chunk(lat=4, lon=9, height=2).xda.analyze(table, method="oi", max_obs=7, **options)
    xr.testing.assert_identical(lazy.compute(), actual)


@pytest.mark.parametrize("form", ["long", "wide"])
def test_the_tables_covariate_comes_before_the_fields(form):
    prior = problems.background(members=None)
    prior["elevation"] = hills(prior)
    (table, index), at = dense.on_nodes(prior, 20), dense.nodes(prior)
    grid = prior.elevation.values.ravel()
    table["elevation"] = np.where(np.arange(20) % 3, grid[index] + np.arange(20) * 25.0, np.nan)
    stations = np.where(table.elevation.isna(), grid[index], table.elevation)
    B = covariance(problems.joined(at, table), np.append(grid, stations) / 300)
    x = prior.temperature.values.ravel()
    expected = dense.blue(np.append(x, x[index]), B, len(x) + np.arange(20), table)[: len(x)]
    if form == "wide":
        names = {"value": "temperature", "error": "temperature_error"}
        table = table.drop(columns="variable").rename(columns=names)
    actual = prior.xda.analyze(table, "oi", covariate="elevation", covariate_scale=300, **OPTIONS)
    dense.close(actual.temperature, expected)
    xr.testing.assert_identical(actual.elevation, prior.elevation)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"covariate": "elevation"}, "covariate_scale must be"),
        ({"covariate_scale": 3}, "covariate must be"),
        ({"covariate": "hills", "covariate_scale": 3}, "no variable"),
        ({"vertical_length_scale": "1 km"}, "no vertical coordinate"),
        ({"time_scale": -1}, "time_scale must be"),
    ],
)
def test_mistakes(options, cause):
    prior = problems.background(members=None)
    with pytest.raises(xda.XdaError, match=cause):
        prior.xda.analyze(problems.observations(prior), method="oi", **OPTIONS, **options)
