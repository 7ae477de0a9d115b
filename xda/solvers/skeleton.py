"""A cheap likeness of a smooth covariance among dense observations.

Within a cluster, a few observations' values tell those of all others: h ≈ P h[skeleton]. So
H B Hᵀ ≈ P (H B Hᵀ)[skeleton, skeleton] Pᵀ, and the skeletons come from pivoted Cholesky factors.
"""

from dataclasses import dataclass

import numpy as np

from xda.arrays import Entries, Floats, Integers
from xda.kernels.dense import solve_lower
from xda.kernels.search import LEAF
from xda.kernels.tiles import spatial_order
from xda.solvers.panels import PanelMatrix

_CLUSTER = 512  # observations
_UNEXPLAINED = 1e-12  # as a share of the variance
_DROPPED = 1e-8  # likewise
_TRIED = 8  # clusters, which tell whether it pays
_MOST_KEPT = 0.7  # share of the observations


@dataclass(frozen=True)
class _Cluster:
    skeleton: Integers
    others: Integers
    P: Floats  # (other, skeleton)

    @classmethod
    def of(cls, entries: Entries, rows: Integers) -> _Cluster:
        from scipy.linalg.lapack import dpstrf

        block = np.asarray(entries(rows, rows), np.float64)
        L, pivots, rank, _ = dpstrf(block.T, tol=_UNEXPLAINED * block.diagonal().max(), lower=1)
        rows, rank = rows[pivots - 1], int(rank)
        P = solve_lower(L[:rank, :rank], L[rank:, :rank].T, transposed=True).T
        return cls(rows[:rank], rows[rank:], P)


@dataclass(frozen=True)
class SkeletonMatrix:
    clusters: list[_Cluster]
    among: PanelMatrix  # the skeletons, cluster after cluster

    @classmethod
    def of(
        cls, entries: Entries, points: Floats, period: Floats, reach: float, negligible: float
    ) -> SkeletonMatrix | None:
        """None if the covariance is too rough, or the observations too sparse."""
        groups = np.split(spatial_order(points, LEAF), range(_CLUSTER, len(points), _CLUSTER))
        tried = [_Cluster.of(entries, rows) for rows in groups[:: 1 + len(groups) // _TRIED]]
        if not 0 < np.mean([len(each.skeleton) for each in tried]) <= _MOST_KEPT * _CLUSTER:
            return None
        clusters = [_Cluster.of(entries, rows) for rows in groups]
        kept = np.concatenate([each.skeleton for each in clusters])
        own = lambda i, j: entries(kept[i], kept[j])  # noqa: E731
        # Entries well below the likeness's own error need no room.
        least = min(entries(rows[:1], rows[:1]).item() for rows in groups)
        negligible = max(negligible, _DROPPED * least)
        return cls(clusters, PanelMatrix(own, points[kept], period, reach, negligible))

    def __call__(self, values: Floats) -> Floats:
        """The product with (n, k)."""
        gathered = [values[own.skeleton] + own.P.T @ values[own.others] for own in self.clusters]
        product, out, first = self.among(np.concatenate(gathered)), np.empty(values.shape), 0
        for own in self.clusters:
            part, first = product[first : first + len(own.skeleton)], first + len(own.skeleton)
            out[own.skeleton], out[own.others] = part, own.P @ part
        return out
