"""The LETKF as one would write it in NumPy: a KD-tree query and one `eigh` for each column.

With a vertical radius it is one `eigh` for each level.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from benchmarks.workloads import OBSERVED, RADIUS, Array, cartesian, column_positions


def gaspari_cohn(r: Array) -> Array:
    """For r from 0 to 2."""
    inner = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    s = np.maximum(r, 1)
    outer = 4 + s * (-5 + s * (5 / 3 + s * (5 / 8 + s * (s / 12 - 1 / 2)))) - 2 / (3 * s)
    return np.where(r <= 1, inner, outer)


def observe(field: xr.DataArray, table: pd.DataFrame) -> Array:
    """H(x) as (observations, members); the nearest node on an unstructured grid."""
    values = np.moveaxis(field.to_numpy(), 0, -1)
    if "cell" in field.dims:
        nodes = KDTree(cartesian(field["lat"].to_numpy(), field["lon"].to_numpy()))
        return values[nodes.query(cartesian(table["lat"], table["lon"]))[1]]
    axes = list(field.dims[1:])
    interpolate = RegularGridInterpolator([field[name].to_numpy() for name in axes], values)
    return interpolate(table[axes].to_numpy())


class Baseline:
    """Hunt et al. (2007), for variables that have members first and the horizontal last."""

    def __init__(
        self,
        background: xr.Dataset,
        table: pd.DataFrame,
        vertical_radius: float | None = None,
        radius: float = RADIUS,
    ) -> None:
        self.background, self.vertical_radius, self.radius = background, vertical_radius, radius
        if vertical_radius:
            self.levels, self.heights = background["height"].to_numpy(), table["height"].to_numpy()
        self.positions = cartesian(*column_positions(background))
        self.sites = cartesian(table["lat"], table["lon"])
        self.tree = KDTree(self.sites)
        expected = observe(background[OBSERVED], table)
        self.members = expected.shape[1]
        self.anomalies = expected - expected.mean(1, keepdims=True)
        self.innovations = table["value"].to_numpy() - expected.mean(1)
        self.precision = table["error"].to_numpy() ** -2

    def transform(self, near: Array, taper: Array) -> Array:
        """T such that the analysis is mean + T @ anomalies."""
        Y = self.anomalies[near]
        C = Y.T * (taper * self.precision[near])
        eigenvalues, V = np.linalg.eigh(C @ Y)
        eigenvalues += self.members - 1
        w = V @ (V.T @ (C @ self.innovations[near]) / eigenvalues)
        return (V * np.sqrt((self.members - 1) / eigenvalues)) @ V.T + w

    def states(self) -> list[Array]:
        """Each variable as (members, rows, columns)."""
        shape = (self.members, -1, len(self.positions))
        return [field.to_numpy().reshape(shape) for field in self.background.values()]

    def update(self, X: Array, position: Array) -> None:
        """Analyse one column of (members, rows) in place."""
        near = np.array(self.tree.query_ball_point(position, self.radius))
        if not len(near):
            return
        taper = gaspari_cohn(2 * np.linalg.norm(self.sites[near] - position, axis=1) / self.radius)
        mean = X.mean(0)
        if not self.vertical_radius:
            X[:] = mean + self.transform(near, taper) @ (X - mean)
            return
        for number, level in enumerate(self.levels):
            apart = np.abs(self.heights[near] - level) / self.vertical_radius
            own, rows = apart < 1, slice(number, None, len(self.levels))
            T = self.transform(near[own], taper[own] * gaspari_cohn(2 * apart[own]))
            X[:, rows] = mean[rows] + T @ (X[:, rows] - mean[rows])

    def columns(self, columns: Array) -> Array:
        """The analysis of some columns, as (columns, members, rows)."""
        picked = [state[..., columns].transpose(2, 0, 1) for state in self.states()]
        result = np.ascontiguousarray(np.concatenate(picked, axis=-1))
        for X, position in zip(result, self.positions[columns], strict=True):
            self.update(X, position)
        return result

    def analyze(self) -> xr.Dataset:
        """All columns, gathered a few hundred at a time so that strided reads stay in cache."""
        results = [np.empty_like(state) for state in self.states()]
        cuts = np.cumsum([result.shape[1] for result in results])[:-1]
        for start in range(0, len(self.positions), 256):
            stop = min(start + 256, len(self.positions))
            parts = np.split(self.columns(np.arange(start, stop)), cuts, axis=-1)
            for result, part in zip(results, parts, strict=True):
                result[..., start:stop] = part.transpose(1, 2, 0)
        fields = zip(self.background.items(), results, strict=True)
        return self.background.copy(
            data={name: new.reshape(old.shape) for (name, old), new in fields}
        )
