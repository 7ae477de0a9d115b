"""The finite-size ensemble Kalman filter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Booleans, Floats, Integers
from xda.kernels.dense import exact_transform, one_blas_thread
from xda.kernels.ensemble import LocalProblem
from xda.kernels.search import Neighbours
from xda.methods.block import Evidence
from xda.methods.localized import LocalizedMethod


@dataclass(frozen=True, kw_only=True)
class EnKFN(LocalizedMethod):
    """An ETKF that finds its own inflation λ (Bocquet 2011; Bocquet, Raanes and Hannart 2015).

    λ² minimizes the dual cost dᵀ (I + λ² S Sᵀ)⁻¹ d + a / λ² + b log λ², with a = (N + 1) / N and
    b = N / (N − 1), which are drawn together as the observations' information vanishes. It is not
    localized unless given a radius; then each column has its own λ, at the price of an SVD.
    """

    name: ClassVar[str] = "enkf_n"

    radius: lengths.Length | Mapping[str, lengths.Length] | xr.DataArray | None = None

    @property
    def _allows_float32(self) -> bool:
        return False

    def _transform(self, S: Floats, D: Floats, rank: Integers) -> tuple[Floats, float]:
        return _finite_size_transform(S, D)

    def _problem(self, near: Neighbours, weights: Floats, evidence: Evidence) -> LocalProblem:
        return _FiniteSizeProblem(**super()._problem(near, weights, evidence).inputs())


def _finite_size_transform(S: Floats, d: Floats) -> tuple[Floats, float]:
    inflation = _inflation(S, d)
    G, freedom = exact_transform(inflation * S, d)
    return inflation * G + (inflation - 1) * np.eye(len(G)), freedom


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


@dataclass(frozen=True)
class _FiniteSizeProblem(LocalProblem):
    def increments(self, rows: Floats, wanted: Booleans, load: int) -> Floats:
        out = np.zeros((self.near.tiles, *rows.shape[1:]))
        self.solve_singly(rows, wanted & (self.trace > 0), _finite_size_transform, out)
        return out
