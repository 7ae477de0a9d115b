"""Grids with 2-D latitude and longitude: NEMO, POP, ROMS, WRF and their like.

Cells join neighbouring nodes, and those that meet at a seam or a fold.
`points` are unit vectors (nodes, 3), NaN where there is none. A `sheet` is a 2-D array of node
numbers, so the same code serves either axis and either end by transposing or reversing it.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError
from xda.grids.cells import (
    ROUNDING_ON_EARTH,
    CellFinder,
    cross,
    dot,
    length,
    points_on_earth,
    seen_from,
    tree_of,
    without_fill,
)
from xda.grids.grid import Corners
from xda.grids.rectilinear import LatLon

# What models write as both latitude and longitude in blocks of land that they never computed.
_FILLS = (0.0, -1.0)

# An edge this many times longer than both the one before and the one after it joins two
# pieces that are neighbours only in the array.
_JUMP = 20.0
# The widest gaps that are closed, in steps of the grid. Chords across a polar cap of 1.25 steps
# have a median of 1.77.
_WIDEST_SEAM = 1.5
_WIDEST_FOLD = 1.8
_MOST_OVERLAP = 8


class Curvilinear:
    """A grid of quadrilaterals on the sphere, with bilinear interpolation inside each."""

    def __init__(self, lat: Array, lon: Array) -> None:
        if np.ndim(lat) != 2 or np.shape(lat) != np.shape(lon):
            raise XdaError(
                f"Latitude has shape {np.shape(lat)} and longitude {np.shape(lon)}, but both must "
                "be 2-D and alike. Name a matching pair with assign_roles(lat=..., lon=...)."
            )
        self._lat, self._lon = without_fill(lat, lon)
        for fill in _FILLS:
            filled = _filled(self._lat, self._lon, fill)
            self._lat[filled] = self._lon[filled] = np.nan
        if np.isnan(self._lat).all():
            raise XdaError(
                "Latitude and longitude hold nothing but fill values or values out of range. "
                "Copy them from the model's grid file, or name others with assign_roles."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self._lat.shape

    def positions(self, nodes: Integers) -> tuple[Floats, ...]:
        index = np.divmod(nodes, self.shape[1])
        return self._lat[index], self._lon[index]

    def locate(self, *position: Floats) -> Corners:
        if self._regular is None:
            return self._finder.locate(points_on_earth(*position).reshape(-1, 3))
        regular, transposed = self._regular
        corners = regular.locate(*position)
        if not transposed:
            return corners
        column, row = np.divmod(corners.node, self.shape[0])
        return Corners(row * self.shape[1] + column, corners.weight)

    @cached_property
    def _regular(self) -> tuple[LatLon, bool] | None:
        """The same grid by 1-D coordinates, if it has them, and whether it is (lon, lat)."""
        for transposed in (False, True):
            lat, lon = (self._lat.T, self._lon.T) if transposed else (self._lat, self._lon)
            if np.abs(lat - lat[:, :1]).max() < 1e-9 and np.abs(lon - lon[:1]).max() < 1e-9:
                try:
                    return LatLon(lat[:, 0], lon[0]), transposed
                except XdaError:  # repeated rows or columns, which cells can cope with
                    return None
        return None

    @cached_property
    def _finder(self) -> CellFinder:
        points = points_on_earth(self._lat, self._lon).reshape(-1, 3)
        original = originals(points, self.shape, ROUNDING_ON_EARTH)
        nodes = np.flatnonzero(np.isfinite(points[:, 0]) & (original == np.arange(len(points))))
        cells = quadrilaterals(points, self.shape)
        cells = original.astype(cells.dtype)[cells]
        return CellFinder(points, nodes, cells, bilinear, ROUNDING_ON_EARTH)


def _filled(lat: Floats, lon: Floats, fill: float) -> Booleans:
    """The nodes at (fill, fill), except one that its neighbours show to be really there."""
    suspect: Booleans = (lat == fill) & (lon == fill)
    rows, columns = np.nonzero(suspect)
    if rows.size == 0:
        return suspect
    # Inside a block there is nothing to judge by, and blocks can hold millions of nodes.
    clear = np.pad(~suspect & np.isfinite(lat), 2)
    here = points_on_earth(np.array(fill), np.array(fill))
    error = np.full(rows.size, np.nan)  # of extrapolating to the node, in steps of the grid
    for down, right in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        lines = [(rows + steps * down, columns + steps * right) for steps in (1, 2)]
        judged = np.logical_and(*(clear[row + 2, column + 2] for row, column in lines))
        indices = [(row[judged], column[judged]) for row, column in lines]
        near, far = (points_on_earth(lat[index], lon[index]) for index in indices)
        steps = length(2 * near - far - here) / np.maximum(length(near - far), 1e-12)
        error[judged] = np.fmin(error[judged], steps)
    # A position that occurs only once gets the benefit of the doubt.
    real = ~(error > 5.0) if rows.size == 1 else error < 0.5
    suspect[rows[real], columns[real]] = False
    return suspect


def quadrilaterals(points: Floats, shape: tuple[int, ...]) -> Integers:
    """All cells (m, 4), with corners in the order that `bilinear` takes."""
    sheet = np.arange(len(points), dtype=np.min_scalar_type(-len(points) - 1)).reshape(shape)
    if min(shape) < 2:
        return _cells_of(sheet)
    grid = points.reshape(*shape, 3)
    across, along = length(np.diff(grid, axis=1)), length(np.diff(grid, axis=0))
    sound = _unbroken(across, along) & _unbroken(along.T, across.T).T
    cells = _cells_of(sheet)[sound.ravel()]
    joints = [each for turned in (sheet, sheet.T) for each in _joints(points, turned)]
    return np.concatenate([cells, *joints])


def originals(points: Floats, shape: tuple[int, ...], rounding: float) -> Integers:
    """For each node, itself, or the inner node that it repeats if it is in the halo.

    Models often write a halo as land or as zero.
    """
    original = np.arange(len(points))
    depth = np.minimum.outer(*(np.minimum(np.arange(n), np.arange(n)[::-1]) for n in shape)).ravel()
    known = np.isfinite(points[:, 0])
    rim = np.flatnonzero(known & (depth == 0))
    inner = np.flatnonzero(known & (depth > 0) & (depth <= _MOST_OVERLAP))
    if rim.size and inner.size:
        distance, nearest = map(np.asarray, tree_of(points[inner]).query(points[rim], k=[1, 2]))
        # The second nearest gives the spacing, which on a fine grid is itself near rounding.
        repeats = (distance[:, 0] <= rounding) & (distance[:, 0] <= 0.05 * distance[:, 1])
        original[rim[repeats]] = inner[nearest[repeats, 0].astype(int)]
    return original


def _cells_of(sheet: Integers) -> Integers:
    corners = sheet[:-1, :-1], sheet[:-1, 1:], sheet[1:, :-1], sheet[1:, 1:]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def _unbroken(edge: Floats, side: Floats) -> Booleans:
    """Whether each cell has both its edges along the second axis, and neither is a jump."""
    padded = np.pad(np.where(edge > 0, edge, np.nan), ((0, 0), (1, 1)), constant_values=np.nan)
    jump = edge > _JUMP * np.fmax(padded[:, :-2], padded[:, 2:])
    longer = np.maximum(edge[:-1], edge[1:])
    # The short edges of a very thin cell vary by any factor without meaning anything.
    stretched = longer > 2 * np.minimum(side[:, :-1], side[:, 1:])
    unbroken: Booleans = np.isfinite(longer) & ~((jump[:-1] | jump[1:]) & stretched)
    return unbroken


def _joints(points: Floats, sheet: Integers) -> Iterator[Integers]:
    """If the rows of the sheet are rings: the cells of the seam, and those that cap either end."""
    overlap = _overlap(points, sheet)
    if overlap is None:
        return
    if overlap == 0:
        yield _bridge(points, sheet[:, -2], sheet[:, -1], sheet[:, 0], sheet[:, 1])
    rings = sheet[:, overlap // 2 :][:, : sheet.shape[1] - overlap]
    yield from _fold(points, rings[-2], rings[-1])
    yield from _fold(points, rings[1], rings[0])


def _overlap(points: Floats, sheet: Integers) -> int | None:
    """How many columns at the end repeat those at the start; None if the rows are not rings."""
    width = sheet.shape[1]
    if width < 4:
        return None
    first, second, before, last = (points[sheet[:, column]] for column in (0, 1, -2, -1))
    step = np.maximum(length(second - first), length(last - before))
    # A ring comes back: its ends are nearer to each other than to its middle.
    if not _mostly(length(first - last) < length(first - points[sheet[:, width // 2]]), step):
        return None
    for overlap in range(1, min(_MOST_OVERLAP, width - 3) + 1):
        if _mostly(length(points[sheet[:, -overlap]] - first) < 0.1 * step, step):
            return overlap
    onward = (dot(first - last, last - before) > 0) & (dot(first - last, second - first) > 0)
    return 0 if _mostly(onward & (length(first - last) < _WIDEST_SEAM * step), step) else None


def _fold(points: Floats, inner: Integers, ring: Integers) -> Iterator[Integers]:
    """Zip up the last ring if it faces itself, across a tripolar fold or a narrow polar cap."""
    outward = points[ring] - points[inner]
    step = length(outward)
    if np.count_nonzero(step > 0) < 4:
        return
    facing = _mirror(points[ring], outward)
    across = points[ring[facing]] - points[ring]
    gap = length(across)
    faces = (dot(across, outward) > 0) & (gap > 0.1 * step) & (gap < _WIDEST_FOLD * step)
    if _mostly(faces, np.where(np.isnan(gap), np.nan, step)):
        around = np.arange(ring.size + 1) % ring.size
        opposite = facing[around]
        yield _bridge(points, inner[around], ring[around], ring[opposite], inner[opposite])


def _mirror(ring: Floats, outward: Floats) -> Integers:
    """The reflection i → pivot − i that brings each node of the ring nearest to its image."""
    size = len(ring)
    known = np.flatnonzero(np.isfinite(outward[:, 0]))
    nearest = known[tree_of(ring[known]).query(ring[known] + outward[known])[1]]
    votes = np.bincount((known + nearest) % size)
    pivots = (np.argsort(-votes, kind="stable")[:4, None] + np.arange(-2, 3)).ravel()
    images: Integers = (pivots[:, None] - np.arange(size)) % size
    gaps = length(ring[images] - ring)
    pairs = np.isfinite(gaps).sum(axis=1)
    mean = np.where(pairs > 2, np.nansum(gaps, axis=1) / np.maximum(pairs, 1), np.inf)
    return images[int(np.argmin(mean)), :]


def _bridge(
    points: Floats, before: Integers, near: Integers, far: Integers, after: Integers
) -> Integers:
    """The cells between two lines of nodes, each given with the line behind it."""
    step = np.fmax(length(points[near] - points[before]), length(points[after] - points[far]))
    sound = length(points[far] - points[near]) <= _JUMP * step
    cells: Integers = _cells_of(np.stack([near, far]))[sound[:-1] & sound[1:]]
    return cells


def _mostly(holds: Booleans, step: Floats) -> bool:
    """Whether something holds for most of the lines that have a step to judge by."""
    judged = step > 0
    return bool(2 * np.count_nonzero(holds & judged) > np.count_nonzero(judged))


def bilinear(corners: Floats, points: Floats) -> Floats:
    """Weights (n, 4) for corners in the order (s, t) = (0, 0), (1, 0), (0, 1), (1, 1).

    The point is at a + b s + c t + d s t = 0, so (a + c t) × (b + d t) = 0: a quadratic in t.
    """
    a, right, up, opposite = seen_from(points, corners).T
    b, c, d = right - a, up - a, a - right - up + opposite
    square, linear, constant = cross(c, d), cross(a, d) + cross(c, b), cross(a, b)
    root = np.sqrt(np.maximum(linear**2 - 4 * square * constant, 0.0))
    # This form of the roots stays exact for a parallelogram, where `square` vanishes.
    half = -0.5 * (linear + np.copysign(root, linear))
    t = np.stack([_fraction(constant, half), _fraction(half, square)])
    start, along = a + c * t, b + d * t
    s = _fraction(-(start * along.conj()).real, (along * along.conj()).real)
    miss = np.abs(start + along * s)
    s, t = (np.where(miss[1] < miss[0], each[1], each[0]) for each in (s, t))
    return np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], axis=1)


def _fraction(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient, held to 0…1; zero along an edge that has collapsed."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.fmin(np.fmax(numerator / denominator, 0.0), 1.0)
