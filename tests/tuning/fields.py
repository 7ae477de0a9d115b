"""Simulated observations of random fields whose covariance is known."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

AXIS = np.arange(0.0, 101.0)
SHAPES = {"gaussian": lambda r: np.exp(-r * r / 2), "exponential": lambda r: np.exp(-r)}


def zeros(*names, **others):
    coordinates = others | {"y": AXIS, "x": AXIS}
    values = np.zeros([len(each) for each in coordinates.values()])
    return xr.Dataset(dict.fromkeys(names, (tuple(coordinates), values)), coordinates)


def stations(count=400, scale=10.0, sigma=2.0, error=0.5, shape="gaussian", name="t", seed=0):
    """A long table with no errors stated."""
    random = np.random.default_rng(seed)
    points = random.uniform(0, 100, (count, 2))
    covariance = sigma**2 * SHAPES[shape](cdist(points, points) / scale) + error**2 * np.eye(count)
    value = np.linalg.cholesky(covariance) @ random.standard_normal(count)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "variable": name, "value": value})


def misfit(result):
    return float(np.sqrt(((result["value"] - result["analysis"]) ** 2).mean()))
