"""The state as one matrix, for formulas that need no package code."""

import numpy as np
import pytest
import xarray as xr

from tests import oracle, problems

SMALL = {"lat": np.linspace(40, 45, 5), "lon": np.linspace(0, 7, 6)}
FEW_AND_MANY_ROWS = pytest.mark.parametrize("levels", [{}, {"height": np.arange(14.0)}])


class Dense:
    """X (value, member), Y = H(X) (observation, member), and where each value lies."""

    def __init__(self, prior, table):
        self.prior, self.table, self.N = prior, table, prior.sizes["member"]
        self.X = self.matrix(prior)
        self.Y, self.y = oracle.observe(prior, table), table["value"].to_numpy()
        self.error = table["error"].to_numpy()
        self.names = np.concatenate([[name] * prior[name][0].size for name in prior])
        sites = np.column_stack([self.along("lat"), self.along("lon")])
        observed = table[["lat", "lon"]].to_numpy()
        self.distance, self.among = oracle.chord(sites, observed), oracle.chord(observed, observed)

    def matrix(self, dataset):
        return np.vstack([dataset[name].values.reshape(self.N, -1).T for name in self.prior])

    def along(self, coordinate, default=np.nan):
        fields = (field[0] for field in self.prior.values())
        whole = (
            xr.broadcast(f, f.coords.get(coordinate, xr.DataArray(default)))[1] for f in fields
        )
        return np.concatenate([each.values.ravel() for each in whole])

    def gain(self, row, weights, members=slice(None)):
        """One row of P Hᵀ (H P Hᵀ + R / weights)⁻¹."""
        x, Y, used = centred(self.X[row, members]), centred(self.Y[:, members]), weights > 0
        noise = (len(x) - 1) * self.error[used] ** 2 / weights[used]
        gain = np.zeros(len(used))
        gain[used] = np.linalg.solve(Y[used] @ Y[used].T + np.diag(noise), Y[used] @ x)
        return gain

    def letkf(self, weights):
        """With weights (value, observation)."""
        Y, d = centred(self.Y), self.y - self.Y.mean(axis=1)
        result = np.empty_like(self.X)
        for row, own in enumerate(weights):
            values, vectors = np.linalg.eigh(
                np.eye(self.N) + Y.T * own / self.error**2 @ Y / (self.N - 1)
            )
            anomalies = centred(self.X[row]) @ vectors / np.sqrt(values) @ vectors.T
            result[row] = self.X[row].mean() + self.gain(row, own) @ d + anomalies
        return result

    def check(self, expected, **options):
        actual = self.matrix(self.prior.xda.analyze(self.table, **options))
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-6)


def centred(values):
    return values - values.mean(axis=-1, keepdims=True)


def taper(distance, radius):
    return (
        np.ones_like(distance)
        if radius is None
        else oracle.gaspari_cohn(2 * np.abs(distance) / radius)
    )


def dense(members=8, count=14, **levels):
    prior = problems.background(SMALL, members, **levels)
    return Dense(prior, problems.observations(prior, count))


def gains(case, radius, localization, members=slice(None)):
    weights = taper(case.distance, radius)
    if localization == "R":
        return np.array([case.gain(row, own, members) for row, own in enumerate(weights)])
    X, Y = centred(case.X[:, members]), centred(case.Y[:, members])
    among = taper(case.among, radius) * (Y @ Y.T) + (X.shape[1] - 1) * np.diag(case.error**2)
    return weights * (X @ Y.T) @ np.linalg.inv(among)
