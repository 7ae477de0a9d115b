"""The localized particle filter, in one analysis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests import problems
from xda import XdaWarning


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(8, 40), st.integers(1, 12), st.floats(1.5, 6), st.integers(0, 99))
def test_each_value_gets_the_weighted_moments_and_keeps_its_order(members, count, radius, seed):
    prior = problems.background(problems.LINE, members, ("temperature", "salt"), seed=seed)
    table = problems.observations(prior, count, error=2.0, seed=seed).round({"x": 0})
    found = prior.xda.analyze(table, "local_pf", radius=radius, taper=lambda r: 1 - r)
    taper = np.maximum(1 - np.abs(prior.x.values - table["x"].values[:, None]) / radius, 0)
    predicted = prior["temperature"].values[:, table["x"].astype(int)]
    w = np.exp(-0.5 * ((predicted - table["value"].values) / table["error"].values) ** 2 @ taper)
    w /= w.sum(axis=0)
    for name in prior:
        x, new = prior[name].values, found[name].values
        mean = np.sum(w * x, axis=0)
        variance = np.sum(w * (x - mean) ** 2, axis=0) / (1 - np.sum(w * w, axis=0))
        np.testing.assert_allclose(new.mean(axis=0), mean, atol=1e-9)
        np.testing.assert_allclose(new.var(axis=0, ddof=1), variance, atol=1e-9)
        assert np.diff(np.take_along_axis(new, x.argsort(axis=0), 0), axis=0).min() > -1e-9
        np.testing.assert_array_equal(new[:, ~taper.any(axis=0)], x[:, ~taper.any(axis=0)])


def test_two_modes_stay_two():
    values = stats.norm.ppf((np.arange(400) + 0.5) / 400)[:, None] * [1, 1]
    prior = xr.Dataset({"u": (("member", "x"), values)}, {"x": [0.0, 1.0]})
    table = pd.DataFrame({"x": [0.0], "square": [1.0]})
    options = {"operators": {"square": lambda ds: ds["u"] ** 2}, "obs_error": 0.1, "radius": None}
    found = prior.xda.analyze(table, "local_pf", **options)["u"].values
    assert np.abs(np.abs(found) - 1).max() < 0.2 and (found > 0).mean() == 0.5


def test_chunks_do_not_matter():
    prior = problems.background(members=20, dtype="float32", height=[0, 100, 200])
    table = problems.observations(prior, error=1.5)
    options = {"method": "local_pf", "radius": 250, "vertical_radius": "150 m", "inflation": 1.1}
    whole = prior.xda.analyze(table, **options)
    parts = prior.chunk(lat=4, lon=5, height=2).xda.analyze(table, **options)
    xr.testing.assert_identical(parts.compute(), whole)


def test_collapse_is_reported():
    prior = problems.background()
    with pytest.warns(XdaWarning, match="particles have collapsed"):
        prior.xda.analyze(problems.observations(prior, error=0.05), "local_pf", radius=500)
