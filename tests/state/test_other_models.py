"""Made-up output of further models and tools, whose right values are known by construction."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xda import XdaError, read_observations

GRID = {"lat": [40.0, 41.0, 42.0], "lon": [10.0, 11.0, 12.0]}
SEA = np.tile([0.0, 1.0, 1.0], (3, 1))


def at(**columns):
    return pd.DataFrame([{"lat": 41.0, "lon": 11.0} | columns])


def test_land_by_mitgcm_or_a_raster():
    model = xr.Dataset({"t": (list(GRID), 20 * SEA), "hFacC": (list(GRID), SEA)}, GRID)
    raster = xr.Dataset({"t": (list(GRID), np.where(SEA, 20, -99.0), {"nodata": -99})}, GRID)
    for background in (model, raster):
        assert_allclose(background.xda.observe(at(lon=10.6, t=0.0)), 20)


def test_cdo_lists_all_levels_beside_some():
    levels = ("lev", [2.0, 3.0], {"standard_name": "hybrid_sigma_pressure", "positive": "down"})
    background = xr.Dataset(
        {
            "t": (("lev", *GRID), np.log([45e3, 75e3])[:, None, None] * np.ones((3, 3))),
            "hyam": ("nhym", [20e3, 15e3, 5e3, 0]),
            "hybm": ("nhym", [0, 0.3, 0.7, 0.99]),
            "aps": (list(GRID), np.full((3, 3), 1e5), {"units": "Pa"}),
        },
        GRID | {"lev": levels},
    )
    obs = read_observations(at(pressure=500.0, t=0.0), units={"pressure": "hPa"})
    assert_allclose(np.exp(background.xda.observe(obs)), 5e4)


def test_part_of_a_cmaq_grid_is_placed_as_its_error_says():
    cone = {"GDTYP": 2, "P_ALP": 30, "P_BET": 50, "P_GAM": 10, "XCENT": 10, "YCENT": 40}
    cells = {"XORIG": 60e3, "YORIG": 96e3, "XCELL": 12e3, "YCELL": 12e3, "NCOLS": 3, "NROWS": 3}
    whole = xr.Dataset({"O3": (("ROW", "COL"), np.arange(9.0).reshape(3, 3))}, attrs=cone | cells)
    lambert = pyproj.Proj(proj="lcc", lat_1=30, lat_2=50, lat_0=40, lon_0=10, R=6370e3)
    lon, lat = lambert(84e3, 114e3, inverse=True)
    ds, obs = whole.isel(COL=[1, 2]), at(lat=lat, lon=lon, O3=0.0)
    with pytest.raises(XdaError, match="assign_attrs"):
        ds.xda.observe(obs)
    ds = ds.assign_attrs(XORIG=ds.XORIG + ds.XCELL, NCOLS=ds.COL.size)
    assert_allclose(ds.xda.observe(obs), 4.5, atol=0.02)


@pytest.mark.parametrize("column", [{"elevation_m": 800.0}, {"Elevation_ft": 800 / 0.3048}])
def test_covariate_with_its_units_in_its_name(column):
    ground = (list(GRID), np.full((3, 3), 500.0), {"units": "m"})
    background = xr.Dataset({"t": (list(GRID), np.zeros((3, 3))), "elevation": ground}, GRID)
    options = {"length_scale": "100 km", "background_error": 1.0, "obs_error": 1.0}
    options |= {"covariate": "elevation", "covariate_scale": 300}
    analysis = background.xda.analyze(at(t=2.0, **column), "oi", **options)
    assert_allclose(analysis.t[1, 1], np.exp(-0.5), rtol=1e-4)


def test_nemo_is_known_after_a_mean_or_a_new_name():
    lon, lat = np.meshgrid(GRID["lon"], GRID["lat"])
    output = xr.Dataset(
        {"thetao": (("time_counter", "y", "x"), 20 * SEA[None])},
        {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon), "time_counter": [0.0]},
    )
    for each in (output.mean("time_counter"), output.rename(nav_lat="lat", nav_lon="lon")):
        assert_allclose(each.xda.observe(at(lon=10.6, thetao=0.0)), 20)
