"""The finite-size ensemble Kalman filter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.covariance.localization import Radius
from xda.kernels.dense import ensemble_dfs, one_blas_thread
from xda.methods.ensemble import EnsembleFilter
from xda.methods.letkf import weights_and_transform


@dataclass(frozen=True, kw_only=True)
class EnKFN(EnsembleFilter):
    """An ETKF that finds its own inflation λ (Bocquet 2011; Bocquet, Raanes and Hannart 2015).

    λ² minimizes the dual cost dᵀ (I + λ² S Sᵀ)⁻¹ d + a / λ² + b log λ², with a = (N + 1) / N and
    b = N / (N − 1), which are drawn together as the observations' information vanishes. It is not
    localized unless given a radius; then each column has its own λ, at the price of an SVD.

    Examples
    --------
    The innovation is larger than expected, so the mean goes more than halfway.

    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> bool(1 < ds.xda.analyze(obs, xda.EnKFN()).t.mean() < 2)
    True
    """

    name: ClassVar[str] = "enkf_n"

    radius: Radius = None

    def transform(self, S: Floats, d: Floats) -> Floats:
        inflation = _inflation(S, d)
        w, W = weights_and_transform(inflation * S, d)
        return inflation * (w[:, None] + W)

    def _dfs(self, S: Floats, d: Floats) -> float:
        return ensemble_dfs(_inflation(S, d) * S)


def _inflation(S: Floats, d: Floats) -> float:
    N = S.shape[1]
    with one_blas_thread():
        U, s, _ = np.linalg.svd(S, full_matrices=False)
        misfit, signal = (U.T @ d) ** 2, s * s
    a, b = (N + 1) / N, N / (N - 1)
    correction = (a / b) ** ((1 - np.sum(signal / (1 + signal)) / N) / 2)
    a, b = a / correction, b * correction
    # The cost may have several minima: find the lowest on a grid, then its slope's zero there.
    grid = a / b * np.exp(np.linspace(0, 14, 141))
    cost = (misfit / (1 + grid[:, None] * signal)).sum(axis=1) + a / grid + b * np.log(grid)
    for _ in range(3):
        grid = np.linspace(grid[max(cost.argmin() - 1, 0)], grid[min(cost.argmin() + 1, 140)], 141)
        pull = (misfit * signal / (1 + grid[:, None] * signal) ** 2).sum(axis=1)
        slope = b / grid - a / grid**2 - pull
        cost = np.abs(slope)
    return float(np.sqrt(np.interp(0, slope, grid)))
