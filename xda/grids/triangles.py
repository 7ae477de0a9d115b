"""Delaunay triangles over scattered nodes, without those that span a hole."""

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.grids.cells import length, tree_of
from xda.grids.weights import tangents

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
