"""Large covariances among observations and their approximate inverses, in dense panels of rows."""

from collections.abc import Iterator
from functools import cache, cached_property, reduce

import numpy as np

from xda.arrays import Entries, Floats, Integers
from xda.errors import XdaError
from xda.kernels.decaying import DecayingMatrix
from xda.kernels.dense import cholesky, last_inverse_rows
from xda.kernels.search import LEAF, Tree
from xda.kernels.sparse import SparseRows
from xda.kernels.tiles import scattered_tiles, spatial_order

MOST_PAIRS = 6e9  # all pairs of 110,000 observations
_MOST_KEPT = 250e6  # numbers, or 2 GB; the others are computed anew for each product
_ROWS = 64
_COLUMNS = 1024  # so that a panel stays in the cache while it is computed
_TOGETHER = 64  # observations that the inverse predicts from the same neighbours
_NEIGHBOURS = 32


class PanelMatrix:
    """A symmetric matrix that is zero between points (n, axis) farther apart than `reach`.

    A panel that is kept loses its columns below `negligible`, and in a very large matrix its
    singular values too. Unless it `keeps` them, the panels are computed anew for each product.
    """

    def __init__(
        self, entries: Entries, points: Floats, period: Floats, reach: float, negligible: float
    ) -> None:
        self._entries, self._reach, self._negligible = entries, reach, negligible
        self._order = spatial_order(points, LEAF)
        self._tree = Tree(points[self._order], self._order, period)
        self._kept: list[tuple[Integers, tuple[Floats, ...]]] = []
        self._room, self.pairs, self.keeps = _MOST_KEPT, 0, True
        for rows, columns, _ in self._places(2 * _ROWS):
            self.pairs += len(rows) * len(columns)
            if self.pairs > MOST_PAIRS:
                raise XdaError(
                    f"Of {len(points):,} observations, over {MOST_PAIRS:.0e} pairs are correlated, "
                    "which is the limit of one solve. Thin or superob them with qc=, shorten the "
                    "correlations, or use a local method: oi with max_obs, or letkf."
                )

    @property
    def _compresses(self) -> bool:
        return self.keeps and self.pairs > _MOST_KEPT

    @cached_property
    def _panels(self) -> list[tuple[Integers, Integers, bool]]:
        taller = (4 if self.pairs < 4 * _MOST_KEPT else 8) if self._compresses else 1  # shrink more
        return list(self._places(taller * _ROWS))

    def _places(self, height: int) -> Iterator[tuple[Integers, Integers, bool]]:
        """Rows, columns, and whether that panel lies below the diagonal rather than on it."""
        for first in range(0, len(self._order), height):
            own = slice(first, first + height)
            yield self._order[own], self._order[own], False
            near = self._tree.around(self._tree.points[own], self._reach)
            earlier = self._order[near[near < first]]
            for start in range(0, len(earlier), _COLUMNS):
                yield self._order[own], earlier[start : start + _COLUMNS], True

    def _panel(
        self, number: int, rows: Integers, columns: Integers, below: bool
    ) -> tuple[Integers, tuple[Floats, ...]]:
        """The columns that count, and the panel as the factors of a product."""
        if number < len(self._kept):
            return self._kept[number]
        parts = [self._entries(rows[at : at + _ROWS], columns) for at in range(0, len(rows), _ROWS)]
        panel = parts[0] if len(parts) == 1 else np.vstack(parts)
        if not (self.keeps and self._room > 0):
            return columns, (panel,)
        if below:
            counting = ~(np.abs(panel).max(axis=0) <= self._negligible)
            columns, panel = columns[counting], panel.compress(counting, axis=1)
        factors = _low_rank(panel, self._negligible) if self._compresses and below else (panel,)
        self._room -= sum(each.size for each in factors)
        self._kept.append((columns, factors))
        return columns, factors

    def __call__(self, values: Floats) -> Floats:
        """The product with (n, k)."""
        if isinstance(self._entries, DecayingMatrix) and not self.keeps and values.shape[1] == 1:
            return self._entries.times(values[:, 0], self._tree, self._reach)[:, None]
        out = np.zeros(values.shape)
        for number, (rows, near, below) in enumerate(self._panels):
            columns, factors = self._panel(number, rows, near, below)
            out[rows] += reduce(lambda x, factor: factor @ x, factors[::-1], values[columns])
            if below:
                out[columns] += reduce(lambda x, factor: factor.T @ x, factors, values[rows])
        return out


def _low_rank(panel: Floats, negligible: float) -> tuple[Floats, ...]:
    """Two thin factors, from a sketch of the range (Halko et al. 2011), or else the panel."""
    for width in (24, 64, 128):
        if 2 * width > min(panel.shape):
            break
        sketch = panel @ _probes()[: panel.shape[1], :width] / np.sqrt(width)
        basis, sizes, _ = np.linalg.svd(sketch, full_matrices=False)
        basis = basis[:, sizes > negligible]
        if basis.shape[1] <= width - 10:  # with ten probes to spare, nothing large was missed
            return basis, basis.T @ panel
    return (panel,)


@cache
def _probes() -> Floats:
    return np.random.default_rng(0).standard_normal((_COLUMNS, 128))


class SparseInverse:
    """A⁻¹ ≈ Uᵀ U, where U whitens each observation given its nearest predecessors (Vecchia 1988).

    The order runs from a coarse sample to ever finer ones, so that all scales are covered.
    """

    def __init__(self, entries: Entries, points: Floats, period: Floats, rough: bool) -> None:
        """A `rough` one takes half the time and memory, and costs some more iterations."""
        panels, share = [], 2 if rough else 1
        for own, earlier in _conditioning(points, period, _TOGETHER // share, _NEIGHBOURS // share):
            both = np.concatenate([earlier, own])
            factor = cholesky(len(both), entries(both, both).__getitem__)
            panels.append((both, last_inverse_rows(factor, len(own))))
        self._U = SparseRows.of(panels)

    def __call__(self, values: Floats) -> Floats:
        return self._U.squared_times(values)


def _conditioning(
    points: Floats, period: Floats, together: int, neighbours: int
) -> Iterator[tuple[Integers, Integers]]:
    """Groups of points, each with those near it that came before."""
    order, done = spatial_order(points, 1), np.zeros(len(points), bool)
    for level in range((len(points) // together).bit_length(), -1, -1):
        sample = order[:: 2**level]
        tree = Tree(points[sample], sample, period)
        for tile in scattered_tiles(points, sample[~done[sample]], together):
            sites = np.ascontiguousarray(points[np.where(tile >= 0, tile, tile[0])].T[None])
            near = sample[tree.near(sites, np.inf, neighbours).index]
            yield tile[tile >= 0], near[done[near]]
            done[tile[tile >= 0]] = True
