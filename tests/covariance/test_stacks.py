"""Levels that share a search get what each would get alone."""

import numpy as np
import pytest
import xarray as xr

from tests import oracle, problems

HEIGHTS = 100.0 * np.arange(23)  # more than one stack
OPTIONS = {"radius": 400, "vertical_radius": 450}
pytestmark = pytest.mark.filterwarnings("ignore:With this radius")  # these levels are unrelated


def deep(dtype=float):
    prior = problems.background(members=20, variables=("t", "q"), dtype=dtype, height=HEIGHTS)
    return prior.isel(lat=slice(4), lon=slice(6))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_each_level_is_an_etkf_with_the_product_of_the_tapers(dtype):
    prior = deep(dtype)
    table = problems.observations(prior, 400, "t")
    table.loc[:3, "error"] = 0.003  # too exact for float32, at some levels of some columns
    found = prior.xda.assimilate(table, "letkf", **OPTIONS)
    Y = found["observations/members"]["background"].values
    for lat, lon, level in [(0, 0, 0), (3, 5, 11), (1, 2, 12), (2, 4, 22)]:
        x = prior.isel(lat=lat, lon=lon, height=level)
        apart = oracle.chord(np.array([[x.lat, x.lon]]), table[["lat", "lon"]].to_numpy())[0]
        above = np.abs(table.height.to_numpy() - HEIGHTS[level])
        taper = oracle.taper_weights(apart, 400) * oracle.taper_weights(above, 450)
        S = (Y - Y.mean(axis=1, keepdims=True)) * (np.sqrt(taper / 19) / table.error.values)[
            :, None
        ]
        d = (table.value.values - Y.mean(axis=1)) * np.sqrt(taper / 19) / table.error.values
        values, V = np.linalg.eigh(np.eye(20) + S.T @ S)
        T = (V / np.sqrt(values)) @ V.T + ((V / values) @ V.T @ S.T @ d)[:, None]
        q = x.q.values.astype(float)
        actual = found["analysis"]["q"][:, level, lat, lon]
        expected = q.mean() + (q - q.mean()) @ T
        np.testing.assert_allclose(actual, expected, rtol=0, atol=problems.PRECISION[dtype])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["letkf", "denkf", "eakf"])
@pytest.mark.parametrize("sloping", [False, True])
def test_one_level_at_a_time_gives_the_same_bits(monkeypatch, dtype, method, sloping):
    prior = deep(dtype)
    table = problems.observations(prior, 300, "t", height=(200, 2000))
    table.loc[:3, "error"] = 0.003
    if sloping:
        z = (prior.height + 20 * prior.lon + 0 * prior.lat).assign_attrs(prior.height.attrs)
        prior = prior.assign_coords(z=z).drop_vars("height").rename(height="level")
    options = OPTIONS | {"vertical_radius": {"t": 450}, "taper": "gaussian"}
    stacked = prior.xda.assimilate(table, method, **options)
    assert (stacked["analysis"]["q"] != prior["q"]).mean() > 0.9
    monkeypatch.setattr("xda.methods.ensemble._MOST_FACTORS", 400)  # a tile at a time
    xr.testing.assert_identical(stacked, prior.xda.assimilate(table, method, **options))
    monkeypatch.setattr("xda.covariance.localization._MOST_STACKED", 1)
    xr.testing.assert_identical(stacked, prior.xda.assimilate(table, method, **options))
