"""Linear Gaussian problems with their exact posteriors, and scalar ones by quadrature."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr


def standard(count, members, seed=0):
    """(member, count) with mean zero and unit covariance, exactly."""
    draws = np.random.default_rng(seed).standard_normal((members, count))
    return np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(members - 1)


def kalman(mean, P, H, value, error):
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(error**2))
    return mean + K @ (value - H @ mean), P - K @ H @ P


@dataclass
class Linear:
    prior: xr.Dataset
    H: np.ndarray
    table: pd.DataFrame

    @classmethod
    def of(cls, members=40, size=3, count=5, seed=0):
        random = np.random.default_rng(seed)
        mixing = np.eye(size) + 0.3 * random.standard_normal((size, size))
        values = 2 + random.standard_normal((members, size)) @ mixing
        H, error = random.standard_normal((count, size)), random.uniform(0.5, 1.5, count)
        value = H @ values[0] + error * random.standard_normal(count)
        prior = xr.Dataset(
            {"k": (("member", "layer"), values)}, {"member": 10 + np.arange(members)}
        )
        return cls(prior, H, pd.DataFrame({"value": value, "error": error}))

    def forward(self, parameters):
        return xr.dot(parameters["k"], xr.DataArray(self.H, dims=("obs", "layer")), dim="layer")

    def posterior(self, members=slice(None)):
        """Of the Gaussian with the ensemble's moments."""
        values, table = self.prior["k"].values[members], self.table
        P = np.atleast_2d(np.cov(values.T))
        return kalman(values.mean(axis=0), P, self.H, table["value"].values, table["error"].values)


def scalar_problem(h, mean, spread, value, error, members):
    """Arguments for `invert`, and the posterior's mean and standard deviation."""
    x = np.linspace(mean - 9 * spread, mean + 9 * spread, 40_001)
    p = np.exp(-0.5 * ((x - mean) / spread) ** 2 - 0.5 * ((h(x) - value) / error) ** 2)
    centre = p @ x / p.sum()
    prior = xr.Dataset({"a": ("member", mean + spread * standard(1, members)[:, 0])})
    table = pd.DataFrame({"value": [value], "error": [error]})
    arguments = lambda ds: h(ds["a"]).expand_dims(obs=1), prior, table
    return arguments, centre, np.sqrt(p @ (x - centre) ** 2 / p.sum())
