"""Find the node, or else the cell, that holds a point, among cells of any size and shape."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xda.arrays import Array, Floats, Integers
from xda.grids.grid import Corners
from xda.grids.space import unit_vectors

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# From corners (n, corners, axes) and points (n, axes) to weights (n, corners) that are not
# negative and sum to one. Outside the cell they must still be so, and then miss the point.
type Weigher = Callable[[Floats, Floats], Floats]

# What float32 degrees or radians can lose, on the unit sphere: about 4 m.
ROUNDING_ON_EARTH = 6e-7
_BATCH = 1 << 15  # pairs of a point and a cell at a time, to stay in cache


def tree_of(points: Floats) -> KDTree:
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, compact_nodes=False)


def dot(first: Array, second: Array) -> Floats:
    product: Floats = np.einsum("...i,...i->...", first, second)
    return product


def length(vectors: Array) -> Floats:
    return np.sqrt(dot(vectors, vectors))


def points_on_earth(lat: Array, lon: Array) -> Floats:
    """Unit vectors (..., 3), NaN for what cannot be a position."""
    possible = (np.abs(lat) <= 90.0) & np.isfinite(lon)
    return unit_vectors(np.where(possible, lat, np.nan), np.where(possible, lon, np.nan))


def without_fill(lat: Array, lon: Array) -> tuple[Floats, Floats]:
    """The coordinates of nodes as float64, NaN where they are out of all range."""
    lat, lon = np.asarray(lat, dtype=np.float64), np.asarray(lon, dtype=np.float64)
    possible = (np.abs(lat) <= 90.001) & (np.abs(lon) <= 720.0)
    return np.where(possible, np.clip(lat, -90.0, 90.0), np.nan), np.where(possible, lon, np.nan)


class _SizeClass(NamedTuple):
    """Cells within a factor of two in size, so that one search radius suits them all."""

    cells: Integers
    centres: KDTree
    reach: float


class CellFinder:
    """Locates points among `cells` (m, corners), which index `points`.

    Points are unit vectors (n, 3) or lie in a plane (n, 2). Only `nodes` can be hit on their own.
    Where cells overlap, the smaller wins: the larger is the one stretched over land.
    """

    def __init__(
        self, points: Floats, nodes: Integers, cells: Integers, weigh: Weigher, rounding: float
    ) -> None:
        self._points, self._nodes, self._cells, self._weigh = points, nodes, cells, weigh
        self._on_earth = points.shape[1] == 3
        self._node_tree = tree_of(points[nodes])
        centres, self._radius = self._bounding_circles()
        usable = self._radius > 0
        if self._on_earth:
            usable &= self._radius < 1.3  # a cell must lie well within one hemisphere
        # On a grid of a few metres, float32 rounding would otherwise swallow whole cells.
        typical = float(np.median(self._radius[usable])) if usable.any() else np.inf
        self._rounding = float(np.clip(0.05 * typical, 1e-5 * rounding, rounding))
        self._classes = list(self._size_classes(centres, np.flatnonzero(usable)))

    def locate(self, points: Floats) -> Corners:
        shape = (len(points), self._cells.shape[1])
        corners = Corners(np.zeros(shape, dtype=np.intp), np.zeros(shape))
        # How far the best cell so far is from each point; zero once the search for it is over.
        miss = np.where(np.isfinite(points).all(axis=1), np.inf, 0.0)
        self._take_nodes(points, corners, miss)
        for size_class in self._classes:
            self._take_cells(size_class, points, corners, miss)
        return corners

    def _bounding_circles(self) -> tuple[Floats, Floats]:
        centres = np.empty((len(self._cells), self._points.shape[1]))
        radius = np.empty(len(self._cells))
        for start in range(0, len(self._cells), _BATCH):
            batch = slice(start, start + _BATCH)
            corners = self._points[self._cells[batch].T]  # (corners, cells, axes)
            centre = corners.mean(axis=0)
            if self._on_earth:
                centre /= np.maximum(length(centre), 1e-300)[:, None]
            centres[batch], radius[batch] = centre, length(corners - centre).max(axis=0)
        return centres, radius

    def _size_classes(self, centres: Floats, usable: Integers) -> Iterator[_SizeClass]:
        octave = np.frexp(self._radius[usable])[1]
        for each in np.unique(octave):
            cells = usable[octave == each]
            radius = self._radius[cells].max()
            yield _SizeClass(cells, tree_of(centres[cells]), float(radius + self._slack(radius)))

    def _slack(self, radius: Array) -> Array:
        """How far outside a cell still counts: a rim along a parallel bows out of its cells."""
        bow = np.minimum(0.5 * radius**2, 0.01 * radius) if self._on_earth else 0.0 * radius
        return np.asarray(bow + self._rounding)

    def _take_nodes(self, points: Floats, corners: Corners, miss: Floats) -> None:
        rows = np.flatnonzero(miss)
        # The tree compares squares and excludes its bound, which must not vanish.
        bound = max(self._rounding, 1e-100)
        nearest = np.asarray(self._node_tree.query(points[rows], distance_upper_bound=bound)[1])
        hit = nearest < len(self._nodes)
        corners.node[rows[hit]] = self._nodes[nearest[hit], None]
        corners.weight[rows[hit], 0] = 1.0
        miss[rows[hit]] = 0.0

    def _take_cells(self, among: _SizeClass, points: Floats, best: Corners, miss: Floats) -> None:
        """Try ever more of the nearest cells, until one holds the point or none is in reach."""
        rows, count = np.flatnonzero(miss), 1
        while rows.size:
            unfinished, step = [], max(1, _BATCH // count)
            for start in range(0, rows.size, step):
                batch = rows[start : start + step]
                found = among.centres.query(points[batch], count, distance_upper_bound=among.reach)
                nearest = np.reshape(found[1], (batch.size, count))
                in_reach = nearest < len(among.cells)
                pairs = batch[np.nonzero(in_reach)[0]], among.cells[nearest[in_reach]]
                self._try_pairs(*pairs, points, best, miss)
                unfinished.append(batch[in_reach[:, -1] & (miss[batch] > 0)])
            rows, count = np.concatenate(unfinished), 4 * count

    def _try_pairs(
        self, rows: Integers, cells: Integers, points: Floats, best: Corners, miss: Floats
    ) -> None:
        """Keep each point's best cell. Pairs come point by point, the nearest cell first."""
        nodes, targets, radius = self._cells[cells], points[rows], self._radius[cells]
        corners = self._points[nodes]
        weight = self._weigh(corners, targets)
        reached = np.einsum("nc,nca->na", weight, corners)
        if self._on_earth:
            reached /= length(reached)[:, None]
        distance = length(reached - targets)
        distance[distance < 1e-9 * radius + 1e-8 * self._rounding] = 0.0
        better = np.flatnonzero((distance <= self._slack(radius)) & (distance < miss[rows]))
        better = better[np.lexsort((distance[better], rows[better]))]
        better = better[np.diff(rows[better], prepend=-1) > 0]
        best.node[rows[better]], best.weight[rows[better]] = nodes[better], weight[better]
        miss[rows[better]] = distance[better]


def seen_from(points: Floats, corners: Floats) -> Array:
    """Corners as complex numbers (n, corners), in the plane that has each point as its origin.

    On the sphere the view is along the point's own radius. Edges are then great circles, which
    neighbouring cells share exactly, and neither the poles nor the dateline are special.
    """
    offsets = corners - points[:, None]
    if points.shape[1] == 2:
        return np.asarray(offsets[..., 0] + 1j * offsets[..., 1])
    first, second = tangents(points)
    return np.asarray(dot(offsets, first[:, None]) + 1j * dot(offsets, second[:, None]))


def tangents(points: Floats) -> tuple[Floats, Floats]:
    """Two unit vectors at right angles to each other and to each unit vector (..., 3)."""
    first = np.cross(points, np.eye(3)[np.argmin(np.abs(points), axis=-1)])
    first /= length(first)[..., None]
    return first, np.cross(points, first)


def cross(first: Array, second: Array) -> Floats:
    product: Floats = first.real * second.imag - first.imag * second.real
    return product
