"""Grids that are a plain list of nodes: meshes, reduced Gaussian grids, stations.

Cells are the Delaunay triangles of the nodes, without those that span a hole.
"""

from functools import cached_property

import numpy as np

from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError
from xda.grids.axis import SINGLE
from xda.grids.cells import (
    ROUNDING_ON_EARTH,
    CellFinder,
    cross,
    length,
    points_on_earth,
    seen_from,
    tangents,
    tree_of,
    without_fill,
)
from xda.grids.grid import Corners

# A triangle spans a hole if it is this many times larger than the nodes around it lead one to
# expect. A gap two nodes wide in a square mesh gives 2.24; its polar cap gives up to 2.
_HOLE = 2.1
# Disorder is 0 on a lattice and 1 for random points, whose median triangle is this many times
# larger than the smallest that it touches.
_RANDOM_EXCESS = 1.9
_MESH_DISORDER = 0.25
# Among random points an empty circle all but never has this many times the reach of its nodes.
_CHANCE = 1.5
# The longest chord of a transect that is interpolated along, in steps between its nodes.
_CHORD = 4.0
_NONE = np.empty((0, 3), dtype=np.intp)


class Mesh:
    """Nodes in any order, at (lat, lon) or (x, y), with linear interpolation in triangles."""

    def __init__(self, first: Array, second: Array, on_earth: bool = True) -> None:
        if np.ndim(first) != 1 or np.shape(first) != np.shape(second):
            raise XdaError(
                f"The coordinates of the nodes have shapes {np.shape(first)} and "
                f"{np.shape(second)}, but both must be 1-D and alike. Name a matching pair with "
                "assign_roles."
            )
        self._on_earth = on_earth
        self._coordinates = np.array(
            without_fill(first, second) if on_earth else (first, second), dtype=np.float64
        )
        self._coordinates[:, ~np.isfinite(self._coordinates).all(axis=0)] = np.nan
        if np.isnan(self._coordinates).all():
            raise XdaError(
                "No node has a position: the coordinates are all missing or out of range. "
                "Copy them from the model's grid file, or name others with assign_roles."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self._coordinates.shape[1:]

    def positions(self, nodes: Integers) -> tuple[Floats, ...]:
        return tuple(coordinate[nodes] for coordinate in self._coordinates)

    def locate(self, *position: Floats) -> Corners:
        return self._finder.locate(self._points(*position))

    def _points(self, *position: Floats) -> Floats:
        if self._on_earth:
            return points_on_earth(*position).reshape(-1, 3)
        return np.stack(np.broadcast_arrays(*position), axis=-1, dtype=np.float64).reshape(-1, 2)

    @cached_property
    def _finder(self) -> CellFinder:
        points = self._points(*self._coordinates)
        nodes = _distinct(points)
        cells = nodes[triangles(points[nodes])]
        planar_rounding = SINGLE * float(np.abs(points[nodes]).max())
        rounding = ROUNDING_ON_EARTH if self._on_earth else planar_rounding
        return CellFinder(points, nodes, cells, barycentric, rounding)


def _distinct(points: Floats) -> Integers:
    """The first node at each place, ordered by place so that the list's order has no effect."""
    known = np.flatnonzero(np.isfinite(points[:, 0]))
    # Rounded, so that longitudes 0 and 360 are one place, as are all longitudes at a pole.
    places = np.round(points[known] / (np.abs(points[known]).max() or 1.0), 12)
    order = np.lexsort(places.T)
    first: Integers = order[np.append(True, np.diff(places[order], axis=0).any(axis=1))]
    return known[first]


def triangles(points: Floats) -> Integers:
    """Triangles (m, 3) over distinct points, on the unit sphere (n, 3) or in a plane (n, 2)."""
    if len(points) < 3:
        return _NONE
    cells = _on_sphere(points) if points.shape[1] == 3 else _in_plane(points)
    size = _sizes(points, cells)
    kept = np.isfinite(size)
    if len(points) > 4 and 0 < len(cells) <= len(points) - 2:
        # No node is inside the others: a curved transect, which says nothing about its chords.
        kept &= size <= _CHORD * _reach(points, 1)[cells.T].max(axis=0)
    cells, size = cells[kept], size[kept]
    return cells[~_spans_a_hole(points, cells, size)] if len(cells) else _NONE


def _in_plane(points: Floats) -> Integers:
    from scipy.spatial import Delaunay

    centred = points - points.mean(axis=0)
    if _is_flat(centred):
        return _NONE
    cells: Integers = Delaunay(_shaken(centred / np.abs(centred).max())).simplices
    return cells[(cells < len(points)).all(axis=1)]  # Qhull adds a point at infinity


def _on_sphere(points: Floats) -> Integers:
    """The faces of the convex hull are the Delaunay triangles of the sphere."""
    from scipy.spatial import ConvexHull

    middle = points.mean(axis=0)
    if (points @ middle).min() > 0.99:
        # So small a patch is too flat for a hull. The stereographic map keeps circles circles.
        middle /= length(middle)
        plane = (points - middle) @ np.stack(tangents(middle), axis=1)
        return _in_plane(plane / (1 + points @ middle)[:, None])
    if _is_flat(points):
        return _NONE
    shaken = _shaken(points)
    shaken /= length(shaken)[:, None]
    # With the Earth's centre among the points, the faces that close a region from behind meet it.
    cells: Integers = ConvexHull(np.vstack([shaken, np.zeros(3)])).simplices
    return cells[(cells < len(points)).all(axis=1)]


def _is_flat(points: Floats) -> bool:
    """Whether the points lack a dimension: they are on one line, or on one great circle."""
    extents = np.linalg.svd(points, compute_uv=False)
    return bool(extents[-1] <= 1e-7 * extents[0])


def _shaken(points: Floats) -> Floats:
    """Break the ties of a lattice, which slow Qhull down. Weights use the true positions."""
    return points + np.random.default_rng(0).uniform(-1e-9, 1e-9, points.shape)


def _sizes(points: Floats, cells: Integers) -> Floats:
    """The radius of each triangle's empty circle, at most its longest edge; NaN if it is flat."""
    if points.shape[1] == 2:
        points = np.pad(points, ((0, 0), (0, 1)))
    first, second = (points[cells[:, corner]] - points[cells[:, 0]] for corner in (1, 2))
    edges = np.stack([length(first), length(second), length(second - first)])
    longest, twice_area = edges.max(axis=0), length(np.cross(first, second))
    twice_area[twice_area < 1e-10 * longest**2] = np.nan
    size: Floats = np.minimum(edges.prod(axis=0) / (2 * twice_area), longest)
    return size


def _spans_a_hole(points: Floats, cells: Integers, size: Floats) -> Booleans:
    """Whether each triangle is far larger than the spacing of the nodes at all of its corners.

    How much larger depends on how orderly the nodes are: a gap that is a coast in a model's mesh
    is mere chance in a network of stations.
    """
    # The smallest triangle at a node gives its spacing, even on a coast or among elongated cells.
    spacing = np.full(len(points), np.inf)
    np.minimum.at(spacing, cells.ravel(), np.repeat(size, 3))
    excess = size / spacing[cells.T].min(axis=0)
    disorder = min((float(np.median(excess)) - 1) / (_RANDOM_EXCESS - 1), 1.2)
    is_mesh = disorder < _MESH_DISORDER
    # In a mesh, a node with no ordinary triangle is a lake or a channel, not a coarser part.
    counts = np.full(len(points), not is_mesh)
    counts[cells[excess <= _HOLE]] = True
    spacing = np.where(counts, spacing, 0.0)
    # Where coarse meets fine, the coarse nodes touch fine triangles but keep their own spacing.
    expected = spacing[cells.T].max(axis=0)
    kept = size <= _HOLE * expected
    spacing = _raised(spacing, cells[kept], np.minimum(size, expected)[kept])
    hole: Booleans = size > _HOLE * spacing[cells.T].max(axis=0)
    if hole.any():
        reach = _reach(points, 6) * counts
        if not is_mesh:  # beside a cluster, even a lone station has its neighbours close by
            reach = _raised(reach, cells, reach[cells.T].max(axis=0))
        hole &= size > _CHANCE * np.sqrt(disorder) * reach[cells.T].max(axis=0)
    return hole


def _raised(at_nodes: Floats, cells: Integers, at_cells: Floats) -> Floats:
    """The value at each node, raised to the greatest among the triangles that it touches."""
    raised = at_nodes.copy()
    np.maximum.at(raised, cells.ravel(), np.repeat(at_cells, 3))
    return raised


def _reach(points: Floats, rank: int) -> Floats:
    """The distance from each node to its neighbour of that rank, or to its last if it has fewer."""
    return np.asarray(tree_of(points).query(points, k=[min(rank + 1, len(points))])[0])[:, 0]


def barycentric(corners: Floats, points: Floats) -> Floats:
    """Weights (n, 3): the areas of the three triangles that each point cuts its own into."""
    flat = seen_from(points, corners)
    areas = cross(np.roll(flat, -1, axis=1), np.roll(flat, -2, axis=1))
    areas = np.maximum(areas * np.sign(areas.sum(axis=1, keepdims=True)), 0.0)
    total = areas.sum(axis=1, keepdims=True)
    weights: Floats = np.divide(areas, total, out=np.full_like(areas, 1 / 3), where=total > 0)
    return weights
