"""Which column is the data, and which prediction belongs to which row."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

TIMES, VALUES = np.array([0.0, 1, 2]), np.array([1, 2, 2.5])


@pytest.fixture
def prior():
    random = np.random.default_rng(0)
    return xr.Dataset({name: ("member", random.normal(size=50)) for name in "ab"})


def assert_kalman_mean(result, prior):
    X, H = prior.to_dataarray().values, np.column_stack([np.ones(3), TIMES])
    gain = np.cov(X) @ H.T @ np.linalg.inv(H @ np.cov(X) @ H.T + 0.25 * np.eye(3))
    expected = X.mean(axis=1) + gain @ (VALUES - H @ X.mean(axis=1))
    np.testing.assert_allclose(
        result["analysis"].dataset.mean().to_dataarray(), expected, atol=1e-6
    )


@pytest.mark.parametrize(
    "columns",
    [{"t": TIMES}, {"t": TIMES, "y_error": 0.5}, {"x": TIMES, "y_error": 0.5}, {"x": TIMES}],
)
def test_a_column_y_is_the_data(prior, columns):
    times, table = xr.DataArray(TIMES, dims="obs"), pd.DataFrame(columns | {"y": VALUES})
    assert_kalman_mean(
        xda.invert(lambda p: p.a + p.b * times, prior, table, "es", obs_error=0.5), prior
    )


@pytest.mark.parametrize(("dim", "labels"), [("obs", list("abc")), ("time", TIMES)])
def test_labelled_predictions_are_put_in_the_tables_order(prior, dim, labels):
    times = xr.DataArray(TIMES, {dim: labels}, [dim])[::-1]
    table = xr.Dataset({"value": (dim, VALUES)}, {dim: labels})
    assert_kalman_mean(
        xda.invert(lambda p: p.a + p.b * times, prior, table, "es", obs_error=0.5), prior
    )


def test_a_column_named_like_a_level_is_the_data_if_it_has_the_errors(prior):
    times, table = xr.DataArray(TIMES, dims="obs"), pd.DataFrame({"t": TIMES, "pressure": VALUES})
    with pytest.raises(xda.XdaError, match="Either 't' or 'pressure'"):
        xda.invert(lambda p: p.a + p.b * times, prior, table, "es", obs_error=0.5)
    table["pressure_error"] = 0.5
    assert_kalman_mean(xda.invert(lambda p: p.a + p.b * times, prior, table, "es"), prior)
