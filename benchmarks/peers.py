"""gridpp and MetPy: called in the usual way for timing, and in xda's conventions for agreement."""

from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from benchmarks.workloads import EARTH_RADIUS, OBSERVED, OPTIONS, Array, cartesian, column_positions

GRIDPP_METRES = 6_378_137 / EARTH_RADIUS  # on gridpp's larger sphere, for each of xda's kilometres


def at_sites(background: xr.Dataset, table: pd.DataFrame) -> Array:
    axes = (background["lat"].to_numpy(), background["lon"].to_numpy())
    interpolate = RegularGridInterpolator(axes, background[OBSERVED].to_numpy())
    return interpolate(table[["lat", "lon"]].to_numpy())


def _gridpp(
    where: Any, values: Array, background: xr.Dataset, table: pd.DataFrame, *cutoff: float
) -> Array:
    import gridpp

    options = OPTIONS["oi"]
    return gridpp.optimal_interpolation(
        where,
        values,
        gridpp.Points(table["lat"].to_numpy(), table["lon"].to_numpy()),
        table["value"].to_numpy(),
        (table["error"].to_numpy() / options["background_error"]) ** 2,
        at_sites(background, table),
        gridpp.BarnesStructure(options["length_scale"] * GRIDPP_METRES, 0, 0, *cutoff),
        options["max_obs"],
    )


def gridpp_oi(background: xr.Dataset, table: pd.DataFrame) -> Array:
    """With gridpp's own cut-off of the correlation, which makes it faster."""
    import gridpp

    values = background[OBSERVED].to_numpy()
    grid = gridpp.Grid(*(axis.reshape(values.shape) for axis in column_positions(background)))
    return _gridpp(grid, values, background, table)


def gridpp_matched(background: xr.Dataset, table: pd.DataFrame, columns: Array) -> Array:
    """With no cut-off that matters; NaN where float32 cannot rank the farthest selected."""
    import gridpp

    lat, lon = (axis[columns] for axis in column_positions(background))
    values = background[OBSERVED].to_numpy().ravel()[columns]
    analysis = _gridpp(gridpp.Points(lat, lon), values, background, table, 400e3)
    last = OPTIONS["oi"]["max_obs"]
    tree = KDTree(cartesian(table["lat"], table["lon"]))
    distances, _ = tree.query(cartesian(lat, lon), [last, last + 1])
    return np.where(np.ptp(distances, axis=1) > 0.005, analysis, np.nan)


def _metpy(lat: Array, lon: Array, table: pd.DataFrame, innovations: Array) -> Array:
    """Increments on an equal-area plane, where distances from the centre are exactly chords."""
    from metpy.interpolate import inverse_distance_to_points

    project = pyproj.Proj(proj="laea", lat_0=lat.mean(), lon_0=lon.mean(), R=EARTH_RADIUS)
    sites = np.column_stack(project(table["lon"].to_numpy(), table["lat"].to_numpy()))
    targets = np.column_stack(project(lon, lat))
    radius = OPTIONS["cressman"]["radius"]
    return np.nan_to_num(
        inverse_distance_to_points(sites, innovations, targets, radius, min_neighbors=1)
    )


def metpy_cressman(background: xr.Dataset, table: pd.DataFrame) -> Array:
    """On one plane for the whole grid, since MetPy knows no sphere."""
    innovations = table["value"].to_numpy() - at_sites(background, table)
    values = background[OBSERVED].to_numpy()
    return values + _metpy(*column_positions(background), table, innovations).reshape(values.shape)


def metpy_matched(background: xr.Dataset, table: pd.DataFrame, columns: Array) -> Array:
    """On a plane centred on each column in turn."""
    innovations = table["value"].to_numpy() - at_sites(background, table)
    lat, lon = column_positions(background)
    increments = [_metpy(lat[[column]], lon[[column]], table, innovations)[0] for column in columns]
    return background[OBSERVED].to_numpy().ravel()[columns] + increments
