"""The textbook update with B written out, for observations that lie on grid nodes."""

import numpy as np
import pandas as pd

from tests import oracle, problems


def nodes(prior, name="temperature"):
    """A table of the variable's grid points, in the order of its values."""
    field = prior[name].isel(member=0, missing_dims="ignore", drop=True)
    return field.to_dataframe().reset_index()[list(field.dims)]


def on_nodes(prior, count, name="temperature", seed=2):
    """Simulated observations, and which node each is on."""
    random, every = np.random.default_rng(seed), nodes(prior, name)
    index = random.choice(len(every), count, replace=False)
    table = every.iloc[index].reset_index(drop=True)
    value, error = problems.MEAN + random.standard_normal(count), random.uniform(0.3, 0.7, count)
    return table.assign(variable=name, value=value, error=error), index


def apart(first, second=None):
    pair = [
        each[["lat", "lon"]].to_numpy() for each in (first, first if second is None else second)
    ]
    return oracle.chord(*pair)


def gaps(values):
    values = np.asarray(values, float)
    return np.abs(values[:, None] - values)


def gain(B, index, R):
    return B[:, index] @ np.linalg.inv(B[np.ix_(index, index)] + R)


def blue(x, B, index, table, correlation=None):
    error = table["error"].to_numpy()
    R = np.outer(error, error) * (np.eye(len(table)) if correlation is None else correlation)
    return x + gain(B, index, R) @ (table["value"].to_numpy() - x[index])


def with_times(prior, hours):
    import xarray as xr

    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, "h")
    return xr.concat([prior + 0.1 * hour for hour in hours], pd.Index(times, name="time"))


def close(actual, expected):
    np.testing.assert_allclose(np.ravel(actual), np.ravel(expected), rtol=0, atol=1e-6)
