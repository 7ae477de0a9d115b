"""What the tests of all geometries share, written without the package."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

REAL = Path(__file__).parents[2].parent / "shared" / "real"


def real(name):
    if not (REAL / name).exists():
        pytest.skip(f"{name} is not at hand")
    return xr.load_dataset(REAL / name, decode_times=False)


def vectors(lat, lon):
    phi, lam = (np.deg2rad(np.asarray(each, dtype=float)) for each in (lat, lon))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)


def degrees(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x))


def anywhere(count, seed=0):
    return degrees(np.random.default_rng(seed).normal(size=(count, 3)))


def locate(grid, *position):
    """Locate, and hold the result to the contract of `Corners`."""
    corners = grid.locate(*(np.asarray(each, dtype=float) for each in position))
    assert corners.node.shape == corners.weight.shape
    assert ((corners.node >= 0) & (corners.node < np.prod(grid.shape))).all()
    assert (corners.weight >= 0).all()
    total = corners.weight.sum(axis=1)
    assert ((total == 0) | (np.abs(total - 1) < 1e-12)).all()
    return corners


def covered(grid, *position):
    return locate(grid, *position).weight.any(axis=1)


def interpolate(grid, field, *position):
    """The field at the positions, NaN where the grid does not cover them."""
    node, weight = locate(grid, *position)
    values = (np.where(weight > 0, np.ravel(field)[node], 0.0) * weight).sum(axis=1)
    return np.where(weight.any(axis=1), values, np.nan)


def misplacement(grid, node_lat, node_lon, lat, lon):
    """The error of interpolating the three smooth fields x, y and z; NaN where not covered."""
    node, weight = locate(grid, lat, lon)
    corners = np.where(weight[..., None] > 0, vectors(node_lat, node_lon).reshape(-1, 3)[node], 0)
    error = np.linalg.norm((corners * weight[..., None]).sum(axis=1) - vectors(lat, lon), axis=1)
    return np.where(weight.any(axis=1), error, np.nan)


def inside_cells(lat, lon, seed=0):
    """One position in each cell of 2-D coordinates, with the nodes and weights that made it."""
    number = np.arange(np.size(lat)).reshape(np.shape(lat))
    corners = number[:-1, :-1], number[:-1, 1:], number[1:, :-1], number[1:, 1:]
    node = np.stack(corners, -1).reshape(-1, 4)
    s, t = np.random.default_rng(seed).uniform(0.02, 0.98, (2, len(node)))
    weight = np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], -1)
    points = (vectors(lat, lon).reshape(-1, 3)[node] * weight[..., None]).sum(axis=1)
    return degrees(points), node, weight


def unrotated(lat, lon, pole_lat, pole_lon):
    """True positions of rotated-pole coordinates, as CF defines them."""
    pole, origin = vectors(pole_lat, pole_lon), vectors(90 - pole_lat, pole_lon + 180)
    return degrees(vectors(lat, lon) @ np.stack([origin, np.cross(pole, origin), pole]))
