"""Interpolation weights inside one triangle or one quadrilateral."""

import numpy as np

from xda.arrays import Array, Floats
from xda.grids.cells import dot, length


def barycentric(corners: Floats, points: Floats) -> Floats:
    """Weights (n, 3): the areas of the three triangles that each point cuts its own into."""
    flat = _seen_from(points, corners)
    areas = _cross(np.roll(flat, -1, axis=1), np.roll(flat, -2, axis=1))
    areas = np.maximum(areas * np.sign(areas.sum(axis=1, keepdims=True)), 0.0)
    total = areas.sum(axis=1, keepdims=True)
    weights: Floats = np.divide(areas, total, out=np.full_like(areas, 1 / 3), where=total > 0)
    return weights


def bilinear(corners: Floats, points: Floats) -> Floats:
    """Weights (n, 4) for corners in the order (s, t) = (0, 0), (1, 0), (0, 1), (1, 1).

    The point is at a + b s + c t + d s t = 0, so (a + c t) × (b + d t) = 0: a quadratic in t.
    """
    a, right, up, opposite = _seen_from(points, corners).T
    b, c, d = right - a, up - a, a - right - up + opposite
    square, linear, constant = _cross(c, d), _cross(a, d) + _cross(c, b), _cross(a, b)
    root = np.sqrt(np.maximum(linear**2 - 4 * square * constant, 0.0))
    # This form of the roots stays exact for a parallelogram, where `square` vanishes.
    half = -0.5 * (linear + np.copysign(root, linear))
    t = np.stack([_fraction(constant, half), _fraction(half, square)])
    start, along = a + c * t, b + d * t
    s = _fraction(-(start * along.conj()).real, (along * along.conj()).real)
    miss = np.abs(start + along * s)
    s, t = (np.where(miss[1] < miss[0], each[1], each[0]) for each in (s, t))
    return np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], axis=1)


def _seen_from(points: Floats, corners: Floats) -> Array:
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


def _cross(first: Array, second: Array) -> Floats:
    product: Floats = first.real * second.imag - first.imag * second.real
    return product


def _fraction(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient, held to 0…1; zero along an edge that has collapsed."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.fmin(np.fmax(numerator / denominator, 0.0), 1.0)
