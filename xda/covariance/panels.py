"""Large covariances among observations and their approximate inverses, in dense panels of rows."""

from collections.abc import Iterator

import numpy as np

from xda.arrays import Floats, Integers
from xda.covariance import factorization
from xda.covariance.observation_errors import Entries
from xda.errors import XdaError
from xda.kernels.search import LEAF, Tree
from xda.kernels.tiles import scattered_tiles, spatial_order

MOST_PAIRS = 6e9  # all pairs of 110,000 observations
_MOST_KEPT = 250e6  # entries, or 2 GB; the others are computed anew for each product
_ROWS = 64
_COLUMNS = 1024  # so that a panel stays in the cache while it is computed

_TOGETHER = 32  # observations that the inverse predicts from the same neighbours
_NEIGHBOURS = 48


class PanelMatrix:
    """A symmetric matrix that is zero between points (n, axis) farther apart than `reach`.

    `entries` may be anything beyond the reach, as long as it is negligible.
    """

    def __init__(self, entries: Entries, points: Floats, period: Floats, reach: float) -> None:
        self._entries, self._reach = entries, reach
        self._order = spatial_order(points, LEAF)
        self._tree = Tree(points[self._order], self._order, period)
        self._kept: list[Floats] = []
        pairs = 0
        for rows, columns, _ in self._places():
            pairs += len(rows) * len(columns)
            if pairs > MOST_PAIRS:
                raise XdaError(
                    f"Of {len(points):,} observations, over {MOST_PAIRS:.0e} pairs are correlated, "
                    "which is the limit of one solve. Thin or superob them with qc=, shorten the "
                    "correlations, or use a local method: oi with max_obs, or letkf."
                )

    def _places(self) -> Iterator[tuple[Integers, Integers, bool]]:
        """Rows, columns, and whether that panel lies below the diagonal rather than on it."""
        for first in range(0, len(self._order), _ROWS):
            rows = self._order[first : first + _ROWS]
            yield rows, rows, False
            near = self._tree.around(self._tree.points[first : first + _ROWS], self._reach)
            earlier = self._order[near[near < first]]
            for start in range(0, len(earlier), _COLUMNS):
                yield rows, earlier[start : start + _COLUMNS], True

    def __call__(self, values: Floats) -> Floats:
        """The product with (n, k)."""
        out, size = np.zeros(values.shape), 0
        for number, (rows, columns, below) in enumerate(self._places()):
            known = number < len(self._kept)
            panel = self._kept[number] if known else self._entries(rows, columns)
            size += panel.size
            if not known and size <= _MOST_KEPT:
                self._kept.append(panel)
            out[rows] += panel @ values[columns]
            if below:
                out[columns] += panel.T @ values[rows]
        return out


class SparseInverse:
    """A⁻¹ ≈ Uᵀ U, where U whitens each observation given its nearest predecessors (Vecchia 1988).

    The order runs from a coarse sample to ever finer ones, so that all scales are covered.
    """

    def __init__(self, entries: Entries, points: Floats, period: Floats) -> None:
        self._panels = []
        for own, earlier in _conditioning(points, period):
            both = np.concatenate([earlier, own])
            factor = factorization.cholesky(len(both), entries(both, both).__getitem__)
            self._panels.append((both, factorization.last_inverse_rows(factor, len(own))))

    def __call__(self, values: Floats) -> Floats:
        out = np.zeros(values.shape)
        for columns, panel in self._panels:
            out[columns] += panel.T @ (panel @ values[columns])
        return out


def _conditioning(points: Floats, period: Floats) -> Iterator[tuple[Integers, Integers]]:
    """Groups of points, each with those near it that came before."""
    order, done = spatial_order(points, 1), np.zeros(len(points), bool)
    for level in range((len(points) // _TOGETHER).bit_length(), -1, -1):
        sample = order[:: 2**level]
        tree = Tree(points[sample], sample, period)
        for tile in scattered_tiles(points, sample[~done[sample]], _TOGETHER):
            sites = np.ascontiguousarray(points[np.where(tile >= 0, tile, tile[0])].T[None])
            near = sample[tree.near(sites, np.inf, _NEIGHBOURS).index]
            yield tile[tile >= 0], near[done[near]]
            done[tile[tile >= 0]] = True
