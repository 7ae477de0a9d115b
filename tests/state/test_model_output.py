"""Small files in the layouts of NEMO, FVCOM, ROMS, WRF, CMAQ and rioxarray."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xda
from tests.io.test_opening import write_grib
from xda.io.opening import open_file

LON, LAT = np.meshgrid([10.0, 11, 12, 13], [40.0, 41, 42])
EVEN = {"length_scale": "100 km", "background_error": 1.0, "obs_error": 1.0}
nan = np.nan


def observe(state, name, **position):
    columns = {"lat": 41.0, "lon": 11.0, name: 0.0} | position
    table = pd.DataFrame(columns, index=range(max(map(np.size, columns.values()))))
    actual = state.xda.observe(table).values
    lazy = state.chunk(dict.fromkeys(state.dims, 2)).xda.observe(table).values
    np.testing.assert_array_equal(lazy, actual)
    return actual


def nemo(**fields):
    sea = (LON > 10) & np.array([True, False])[None, :, None, None]
    dims = "time_counter", "deptht", "y", "x"
    return xr.Dataset(
        {name: (dims, sea * value) for name, value in fields.items()},
        {"nav_lat": (dims[2:], LAT), "nav_lon": (dims[2:], LON), "deptht": [5.0, 15]},
    )


@pytest.mark.parametrize("name", ["toce", "votemper", "uo"])
def test_nemo_land_neither_leaks_nor_changes(name):
    state = nemo(**{name: 20.0})
    np.testing.assert_allclose(observe(state, name, lon=[10.5, 10], depth=8.0), [20, nan])
    table = pd.DataFrame({"lat": [41.0], "lon": 11.0, "depth": 5.0, name: 22.0})
    analysis = state.xda.analyze(table, "oi", **EVEN)[name]
    assert analysis[0, 0, 1, 1] == pytest.approx(21)
    assert ((analysis == 0) == (state[name] == 0)).all()


def test_nemo_zeros_at_sea_are_values():
    state = nemo(toce=0.0, soce=35.0).assign(zos=lambda ds: ds["soce"][:, 0].drop_vars("deptht"))
    np.testing.assert_allclose(observe(state, "toce", lon=[11, 10], depth=5.0), [0, nan])
    np.testing.assert_allclose(observe(state, "zos", lon=10.5), 35)
    np.testing.assert_allclose(observe(nemo(uo=0.0), "uo", depth=5.0), 0)


def fvcom():
    """`temp` and `u` are the number of their layer."""
    corners = np.array([[k, k + a, k + 5] for k in (0, 1, 2, 4, 5, 6) for a in (1, 4)]).T
    lon, lat, layer = LON.ravel(), LAT.ravel(), np.array([[0.0], [1]])
    levels = {
        "standard_name": "ocean_sigma/general_coordinate",
        "positive": "up",
        "formula_terms": "sigma: siglay eta: zeta depth: h",
    }
    return xr.Dataset(
        {
            "nv": (("three", "nele"), corners + 1),
            "h": ("node", np.random.default_rng(0).uniform(30, 90, 12)),
            "zeta": ("node", np.zeros(12)),
            "temp": (("siglay", "node"), layer * np.ones(12)),
            "u": (("siglay", "nele"), layer * np.ones(12)),
            "wet_nodes": ("node", np.arange(12) != 3),
        },
        {
            "siglay": (("siglay", "node"), (-0.25 - layer / 2) * np.ones(12), levels),
            "lon": ("node", lon),
            "lat": ("node", lat),
            "lonc": ("nele", lon[corners].mean(axis=0)),
            "latc": ("nele", lat[corners].mean(axis=0)),
        },
    )


def test_fvcom_elements_have_the_mean_depth_of_their_nodes():
    state = fvcom()
    h = state["h"].values
    at_nodes = observe(state, "temp", lat=LAT.ravel(), lon=LON.ravel(), depth=h / 2)
    np.testing.assert_allclose(at_nodes, np.where(np.arange(12) == 3, nan, 0.5))
    centres = {"lat": state["latc"].values, "lon": state["lonc"].values}
    depth = h[state["nv"].values - 1].mean(axis=0) / 2
    np.testing.assert_allclose(observe(state, "u", **centres, depth=depth), 0.5)


def roms():
    rho, s = ("eta_rho", "xi_rho"), np.array([-0.75, -0.25])
    state = xr.Dataset(
        {"h": (rho, 40 * (LON - 8) + 20 * (LAT - 40)), "Cs_r": ("s_rho", s), "hc": 10.0},
        {"s_rho": s, "lat_rho": (rho, LAT), "lon_rho": (rho, LON)},
    )
    for name, lat, lon in (("u", LAT[:, 1:], LON[:, 1:] - 0.5), ("v", LAT[1:] - 0.5, LON[1:])):
        dims = f"eta_{name}", f"xi_{name}"
        state = state.assign_coords({f"lat_{name}": (dims, lat), f"lon_{name}": (dims, lon)})
        state[name] = ("s_rho", *dims), np.array([0.0, 1])[:, None, None] * np.ones(lat.shape)
    return state.assign(Vtransform=2)


@pytest.mark.parametrize("name", ["u", "v"])
@pytest.mark.parametrize("part", [{}, {"xi_rho": slice(1, None), "xi_u": slice(1, None)}])
def test_roms_currents_have_the_depths_of_their_neighbours(name, part):
    state = roms().isel(part)
    lat, lon = (state[f"{axis}_{name}"].values[:, -2:].ravel() for axis in ("lat", "lon"))
    floor = 40 * (lon - 8) + 20 * (lat - 40)
    for share, expected in ((0.5, 0.5), (0.99, 0), (1.01, nan), (0.01, 1)):
        actual = observe(state, name, lat=lat, lon=lon, depth=share * floor)
        np.testing.assert_allclose(actual, expected, atol=1e-3)


def test_roms_currents_need_no_positions_of_their_own():
    state = roms().drop_vars(["lat_u", "lon_u", "lat_v", "lon_v"])
    croco = state.assign(u=(("s_rho", "eta_rho", "xi_u"), state["u"].values))
    for each, name in ((state, "u"), (state, "v"), (croco, "u")):
        at = {"lon": 11.5, "depth": 80.0} if name == "u" else {"lat": 41.5, "depth": 75.0}
        np.testing.assert_allclose(observe(each, name, **at), 0.5, atol=1e-3)


def wrf():
    """Each wind is the number of its level."""
    mass = "bottom_top", "south_north", "west_east"
    base = np.array([9e4, 7e4, 5e4])[:, None, None] * np.ones(LAT.shape)
    return xr.Dataset(
        {
            "P": (mass, 0 * base + 1e3 * (LON - 11), {"units": "Pa"}),
            "PB": (mass, base, {"units": "Pa"}),
            "U": ((*mass[:2], "west_east_stag"), np.arange(3.0)[:, None, None] * np.ones((3, 5))),
            "W": (("bottom_top_stag", *mass[1:]), np.arange(4.0)[:, None, None] + 0 * LAT),
        },
        {"XLAT": (mass[1:], LAT), "XLONG": (mass[1:], LON)},
    )


def test_wrf_winds_have_the_pressures_of_their_neighbours():
    state = wrf()
    for each in (state, state.xda.assign_roles(pressure=state["P"] + state["PB"])):
        np.testing.assert_allclose(observe(each, "U", lon=11.5, pressure=70_500.0), 1, atol=1e-3)
        np.testing.assert_allclose(observe(each, "W", pressure=[1e5, 8e4, 4e4]), [0, 1, 3])
        np.testing.assert_allclose(observe(each, "U", bottom_top=1.5), 1.5)


def test_wrf_heights_on_interfaces_place_the_layers():
    state = wrf()
    state = state.xda.assign_roles(height=100 * state["W"] ** 2)
    np.testing.assert_allclose(observe(state, "U", height=[50.0, 250, 650]), [0, 1, 2])


@pytest.mark.parametrize(
    ("position", "scale", "distances"),
    [
        ({"pressure": 70_500.0}, "200 hPa", [1, 0, 1]),
        ({"pressure": 70_500.0}, 1.0, np.log(np.array([905, 705, 505]) / 705)),
        ({"bottom_top": 1}, 1.0, [1, 0, 1]),
    ],
)
def test_staggered_variables_are_localized_in_the_vertical(position, scale, distances):
    state = wrf()
    table = pd.DataFrame({"lat": [41.0], "lon": 11.5, "U": 3.0} | position)
    analysis = state.xda.analyze(table, "oi", vertical_length_scale=scale, **EVEN)
    increment = (analysis["U"] - state["U"])[:, 1, 2]
    np.testing.assert_allclose(increment, np.exp(-np.square(distances) / 2), atol=1e-3)


@pytest.mark.parametrize("surface", ["sp", "lnsp"])
def test_grib_model_levels_follow_from_their_coefficients(tmp_path, surface):
    pv = {"PVPresent": 1, "pv": [0.0, 2e4, 1e4, 0, 0, 0.1, 0.6, 1]}
    fields = [("hybrid", level, "t", level, pv) for level in (1, 2, 3)]
    fields += [
        {"sp": ("surface", 0, "sp", 1e5, {}), "lnsp": ("hybrid", 1, "lnsp", np.log(1e5), pv)}[
            surface
        ]
    ]
    state = open_file(write_grib(tmp_path / "levels.grib2", fields))
    actual = observe(state, "t", pressure=[15e3, 5e4, 85e3, 99e3])
    np.testing.assert_allclose(actual, [1, 2, 3, 3], atol=1e-4)


def cmaq(kind, alpha, beta, gamma, centre):
    attrs = {"GDTYP": kind, "P_ALP": alpha, "P_BET": beta, "P_GAM": gamma}
    attrs |= {"XCENT": centre[0], "YCENT": centre[1], "XORIG": 6e4, "YORIG": -9e4}
    attrs |= {"XCELL": 12e3, "YCELL": 12e3, "NCOLS": 3, "NROWS": 2}
    stamps = np.int32([[[2020366, 233000]], [[2021001, 3000]]])
    return xr.Dataset(
        {
            "TFLAG": (("TSTEP", "VAR", "DATE-TIME"), stamps),
            "O3": (("TSTEP", "LAY", "ROW", "COL"), np.arange(12.0).reshape(2, 1, 2, 3)),
        },
        attrs=attrs,
    )


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ((2, 33, 45, -97, (-97, 40)), "+proj=lcc +lat_1=33 +lat_2=45 +lon_0=-97"),
        ((2, 33, 45, -97, (-90, 35)), "+proj=lcc +lat_1=33 +lat_2=45 +lon_0=-97"),
        ((6, 1, 45, -98, (-98, 90)), "+proj=stere +lat_0=90 +lat_ts=45 +lon_0=-98"),
        ((7, 20, 0, -157, (-157, 21)), "+proj=merc +lat_ts=20 +lon_0=-157"),
        ((9, 29, 45, -96, (-96, 23)), "+proj=aea +lat_1=29 +lat_2=45 +lon_0=-96"),
    ],
)
def test_cmaq_is_placed_by_its_global_attributes(grid, words):
    projection = pyproj.Proj(f"{words} +R=6370000")
    x, y = projection(*grid[-1])
    lon, lat = projection(x + 84e3, y - 72e3, inverse=True)
    actual = observe(cmaq(*grid), "O3", lat=lat, lon=lon, time="2021-01-01 00:00")
    np.testing.assert_allclose(actual, 7.5, atol=1e-6)
    with pytest.raises(xda.XdaError, match="whole grid"):
        observe(cmaq(*grid).isel(COL=slice(1, None)), "O3")


def raster(code, step):
    crs = pyproj.CRS.from_epsg(code)
    to_map = pyproj.Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True)
    x, y = to_map.transform(-74.0, 41.0)
    coords = {
        "band": [1],
        "y": y + step * np.array([0.5, -0.5]),
        "x": x + step * np.arange(-1.0, 2),
    }
    attrs = {"_FillValue": -9999, "scale_factor": 1.0, "add_offset": 0.0}
    values = np.int16([[[-9999, 1, 2], [3, 4, 5]]])
    array = xr.DataArray(values, coords, ("band", "y", "x"), "snow", attrs)
    return array.assign_coords(spatial_ref=((), 0, crs.to_cf()))


@pytest.mark.parametrize(("code", "step"), [(32618, 1e3), (2263, 1e3), (3857, 1e3), (4326, 0.1)])
def test_a_raster_is_placed_by_its_spatial_ref(code, step):
    np.testing.assert_allclose(observe(raster(code, step), "snow", lon=-74.0), 2.5, atol=1e-6)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_geotiff_is_a_background_and_a_product(tmp_path):
    pytest.importorskip("rioxarray")
    raster(32618, 1e3).rio.to_raster(tmp_path / "snow.tif")
    state = open_file(tmp_path / "snow.tif")
    np.testing.assert_allclose(observe(state, "band_data", lon=-74.0), 2.5, atol=1e-6)
    np.testing.assert_allclose(state.xda.observe(tmp_path / "snow.tif"), [1, 2, 3, 4, 5], atol=1e-6)


def two_mappings():
    axis = np.array([-200.0, 0, 200])
    state = xr.Dataset(coords={name: (name, axis, {"units": "km"}) for name in "xy"})
    for name, lon in (("t", 10.0), ("q", 12.0)):
        mapping = {
            "grid_mapping_name": "lambert_azimuthal_equal_area",
            "latitude_of_projection_origin": 52.0,
            "longitude_of_projection_origin": lon,
        }
        state[f"crs_{name}"] = (), 0, mapping
        state[name] = ("y", "x"), np.tile([1.0, 2, 3], (3, 1)), {"grid_mapping": f"crs_{name}"}
    return state


def test_each_variable_has_its_own_grid_mapping():
    state = two_mappings()
    state["q"].attrs["grid_mapping"] = "crs_t: lat lon crs_q: x y"
    table = pd.DataFrame({"lat": 52.0, "lon": [10.0, 12], "variable": ["t", "q"], "value": 0.0})
    np.testing.assert_allclose(state.xda.observe(table), 2)
    on_map = table.drop(columns=["lat", "lon"]).assign(x=100.0, y=0.0)
    np.testing.assert_allclose(state.xda.observe(on_map), 2.5)
    with pytest.raises(xda.XdaError, match="any of the grid mappings"):
        state.assign(r=state["t"].drop_attrs(deep=False)).xda.observe(table)
