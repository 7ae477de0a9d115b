"""A linear Gaussian problem on a line, and its solution by conditioning all times at once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, stats


@dataclass
class Linear:
    """x′ = M x + forcing + N(0, Q). The network changes, and is empty at the second time."""

    seed: int = 0
    size: int = 4
    times: int = 5
    noisy: bool = True

    def __post_init__(self):
        random, n = np.random.default_rng(self.seed), self.size
        self.M = 0.95 * np.linalg.qr(random.normal(size=(n, n)))[0] + 0.05 * np.eye(n)
        self.forcing, self.mean = random.normal(size=(2, n))
        B, Q = (each @ each.T / n + 0.1 * np.eye(n) for each in random.normal(size=(2, n, n)))
        self.B, self.Q = B, 0.2 * Q * self.noisy
        time = np.concatenate([[t] * (1 + t % 3) for t in range(1, self.times + 1) if t != 2])
        x, error = random.uniform(0, n - 1, len(time)), random.uniform(0.5, 1.5, len(time))
        self.H = np.zeros((len(time), (self.times + 1) * n))
        for row, t in enumerate(time):
            self.H[row, t * n : (t + 1) * n] = np.maximum(1 - np.abs(np.arange(n) - x[row]), 0)
        value = self.H @ random.multivariate_normal(*self.prior()) + error * random.normal(
            size=len(x)
        )
        self.obs = pd.DataFrame({"time": time * 1.0, "x": x, "u": value, "u_error": error})
        self.at = np.arange(1.0, self.times + 1)

    def model(self, state, t0, t1):
        assert t1 - t0 == 1
        u = state["u"].transpose(..., "x")
        return state.assign(u=u.copy(data=u.values @ self.M.T + self.forcing))

    def initial(self, members=None):
        """An ensemble has the exact mean and covariance."""
        coords = {"x": np.arange(float(self.size)), "time": 0.0}
        if members is None:
            return xr.Dataset({"u": ("x", self.mean.copy(), {"units": "m"})}, coords)
        draws = np.random.default_rng(self.seed).normal(size=(members, self.size))
        white = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(members - 1)
        return xr.Dataset(
            {"u": (("member", "x"), self.mean + white @ linalg.cholesky(self.B))}, coords
        )

    def options(self, **more):
        return {"at": self.at, "model_error": self.Q if self.noisy else None, **more}

    def prior(self):
        steps, power = range(self.times + 1), np.linalg.matrix_power
        G = np.block([[power(self.M, max(t - s, 0)) * (s <= t) for s in steps] for t in steps])
        sources = linalg.block_diag(self.B, *[self.Q] * self.times)
        return G @ np.concatenate([self.mean, *[self.forcing] * self.times]), G @ sources @ G.T

    def posterior(self, until=np.inf):
        """Means and standard deviations (time, x), given the observations up to a time."""
        (mean, P), seen = self.prior(), self.obs["time"].values <= until
        H, table = self.H[seen], self.obs[seen]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(table["u_error"] ** 2))
        mean, P = mean + K @ (table["u"].values - H @ mean), P - K @ H @ P
        return mean.reshape(-1, self.size), np.sqrt(np.diag(P)).reshape(-1, self.size)

    def lagged(self, lag):
        """Each time given `lag` later ones: 0 is the filter, and −1 its forecast."""
        each = [np.array(self.posterior(t + lag))[:, t] for t in range(self.times + 1)]
        return np.stack(each, axis=1)

    def log_evidence(self):
        mean, P = self.prior()
        among = self.H @ P @ self.H.T + np.diag(self.obs["u_error"] ** 2)
        return stats.multivariate_normal(self.H @ mean, among).logpdf(self.obs["u"])


def moments(result, group="analysis"):
    """Means and standard deviations (time, x)."""
    u = result[group]["u"]
    if "member" in u.dims:
        return np.array([u.mean("member"), u.std("member", ddof=1)])
    return np.array(
        [u, result["diagnostics"]["u_error" if group == "analysis" else "u_background_error"]]
    )
