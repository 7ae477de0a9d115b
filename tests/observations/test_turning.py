"""Vectors are compared and updated in one frame. Bearings come from pyproj's geodesics."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xda

MAPPINGS = {
    "rotated": {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 35.0,
        "grid_north_pole_longitude": -160.0,
    },
    "polar": {
        "grid_mapping_name": "polar_stereographic",
        "latitude_of_projection_origin": -90.0,
        "straight_vertical_longitude_from_pole": 20.0,
        "standard_parallel": -70.0,
        "earth_radius": 6371e3,
    },
}
CENTRES = {"rotated": (25.0, 8.0, 0.2, "degrees"), "polar": (2e6, -2.5e6, 2e4, "m")}
EVEN = {"length_scale": "500 km", "background_error": 1.0, "obs_error": 1.0}
LOCAL = {"radius": "3000 km", "obs_error": 1.0}
# Members whose covariance is the identity.
SPREAD = np.sqrt(1.5) * np.array([[1.0, -1, 0, 0], [0, 0, 1, -1]])


@cache
def system(kind):
    return pyproj.CRS.from_cf(MAPPINGS[kind])


def on_earth(kind, x, y):
    crs = system(kind)
    return pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(x, y)


def station(kind):
    """Its position, and the factor that takes u + iv along the grid to east + i north."""
    x, y, step, _ = CENTRES[kind]
    lon, lat = on_earth(kind, x, y)
    bearing = pyproj.Geod(a=6371e3, f=0).inv(lon, lat, *on_earth(kind, x, y + step / 1000))[0]
    return {"lat": lat, "lon": lon}, np.exp(-1j * np.deg2rad(bearing))


def axes(kind, shift=(0, 0)):
    x, y, step, _ = CENTRES[kind]
    return [
        centre + step * (np.arange(-2.0, 3) + own)
        for centre, own in zip((x, y), shift, strict=True)
    ]


def projected(kind="rotated", wind=6 + 2j):
    (x, y), unit = axes(kind), {"units": CENTRES[kind][3]}
    attrs = {"units": "m s-1", "grid_mapping": "crs"}
    fields = {
        name: (("y", "x"), np.full((5, 5), value), attrs | {"standard_name": f"{axis}_wind"})
        for name, axis, value in (("u", "x", wind.real), ("v", "y", wind.imag))
    }
    mapping = MAPPINGS[kind] | {"crs_wkt": system(kind).to_wkt()}  # which is quicker to read
    coords = {"x": ("x", x, unit), "y": ("y", y, unit), "crs": ((), 0, mapping)}
    return xr.Dataset(fields, coords)


def curvilinear(kind="rotated", **attrs):
    lon, lat = on_earth(kind, *np.meshgrid(*axes(kind)))
    plain = projected(kind).drop_vars(["x", "y", "crs"])
    for name in "uv":
        plain[name].attrs = attrs | {"units": "m s-1"} if attrs else plain[name].attrs
        plain[name].attrs.pop("grid_mapping", None)
    return plain.assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon))


def staggered(kind="rotated"):
    result = xr.Dataset()
    for name, shift, value in (("u", (0.5, 0), 6.0), ("v", (0, 0.5), 2.0)):
        dims, (lon, lat) = (
            (f"eta_{name}", f"xi_{name}"),
            on_earth(kind, *np.meshgrid(*axes(kind, shift))),
        )
        result.coords.update({f"lat_{name}": (dims, lat), f"lon_{name}": (dims, lon)})
        result[name] = dims, np.full((5, 5), value), {"units": "m s-1"}
    return result


def with_members(background):
    spread = dict(zip("uv", SPREAD, strict=True))
    return background.assign(
        {
            name: (background[name] + xr.DataArray(own, dims="member")).assign_attrs(
                background[name].attrs
            )
            for name, own in spread.items()
        }
    )


def report(wind, kind="rotated", **columns):
    place, turn = station(kind)
    true = wind * turn
    return pd.DataFrame(
        [place | {"eastward_wind": true.real, "northward_wind": true.imag} | columns]
    )


def middle(analysis):
    u, v = (analysis[name].mean([d for d in ["member"] if d in analysis.dims]) for name in "uv")
    return complex(u.squeeze().values[2, 2], v.squeeze().values[2, 2])


GRIDS = {
    "mapping": projected,
    "rows from the north": lambda kind: projected(kind).isel(y=slice(None, None, -1)),
    "columns from the east": lambda kind: projected(kind).isel(x=slice(None, None, -1)),
    "curvilinear": curvilinear,
    "transposed": lambda kind: curvilinear(kind).transpose(),
    "curvilinear from the north": lambda kind: curvilinear(kind).isel(y=slice(None, None, -1)),
    "GRIB": lambda kind: curvilinear(kind, GRIB_uvRelativeToGrid=1, standard_name="unknown"),
    "GRIB's flags": lambda kind: curvilinear(kind, GRIB_resolutionAndComponentFlags=56),
    "WRF": lambda kind: curvilinear(kind, stagger=""),
    "staggered": staggered,
}


@pytest.mark.parametrize("kind", MAPPINGS)
@pytest.mark.parametrize("grid", GRIDS)
def test_h_gives_true_components(grid, kind):
    true = (6 + 2j) * station(kind)[1]
    assert abs(np.angle(station(kind)[1])) > 0.3
    got = GRIDS[grid](kind).xda.observe(report(0, kind))
    np.testing.assert_allclose(got, [true.real, true.imag], atol=1e-3)


@pytest.mark.parametrize("grid", [projected, staggered])
@pytest.mark.parametrize(
    ("method", "options", "gain"),
    [
        ("oi", EVEN, 0.5),
        ("3dvar", EVEN, 0.5),
        ("cressman", {"radius": "300 km"}, 1),
        ("barnes", {"radius": "300 km"}, 1),
        ("letkf", LOCAL, 0.5),
        ("eakf", LOCAL, 0.5),
        ("hybrid", EVEN | LOCAL | {"ensemble_weight": 0.5}, 0.5),
    ],
)
def test_the_increment_is_along_the_grid(grid, method, options, gain):
    background = with_members(grid()) if "obs_error" in options and "radius" in options else grid()
    analysis = background.xda.analyze(report(8 - 2j), method, **options)
    assert middle(analysis) == pytest.approx(6 + 2j + gain * (2 - 4j), abs=0.01)
    xr.testing.assert_equal(
        background.chunk(2).xda.analyze(report(8 - 2j), method, **options), analysis
    )


@pytest.mark.parametrize("method", ["oi", "3dvar", "letkf"])
@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(0.2, 3), st.sampled_from([0.3, 2.0, None]))
def test_each_true_component_has_its_own_gain(method, east, north):
    obs = report(8 - 2j, eastward_wind_error=east, northward_wind_error=north)
    obs = obs if north else obs.drop(columns=["northward_wind", "northward_wind_error"])
    options = {
        key: each
        for key, each in (LOCAL if method == "letkf" else EVEN).items()
        if key != "obs_error"
    }
    background = with_members(projected()) if method == "letkf" else projected()
    d = (2 - 4j) * (turn := station("rotated")[1])
    change = d.real / (1 + east**2) + 1j * d.imag / (1 + (north or np.inf) ** 2)
    got = middle(background.xda.analyze(obs, method, **options))
    assert got == pytest.approx(6 + 2j + change / turn, abs=1e-3)


def test_components_are_turned_beside_an_operator():
    obs = report(8 - 2j, double=np.nan)
    obs = [obs.drop(columns="double"), obs[["lat", "lon"]].assign(double=0.0, double_error=1e6)]
    options = EVEN | {"obs_error": {"u": 1, "v": 1}, "operators": {"double": lambda ds: 2 * ds.u}}
    assert middle(projected().xda.analyze(obs, "3dvar", **options)) == pytest.approx(7, abs=1e-3)


@pytest.mark.parametrize(
    ("run", "method", "options"),
    [
        (xda.cycle, "oi", EVEN),
        (xda.cycle, "kf", {"background_error": 1.0, "obs_error": 1.0}),
        (xda.smooth, "rts", {"background_error": 1.0, "obs_error": 1.0}),
        (xda.cycle, "letkf", LOCAL | {"inflation": 1.0}),
        (xda.smooth, "enks", {"obs_error": 1.0, "inflation": 1.0}),
        (xda.smooth, "es", {"obs_error": 1.0, "inflation": 1.0}),
    ],
)
def test_in_time(run, method, options):
    initial = with_members(projected()) if "inflation" in options else projected()
    obs = report(8 - 2j, time=1.0)
    result = run(lambda state, *_: state, initial.assign_coords(time=0.0), obs, method, **options)
    assert middle(result["analysis"].to_dataset().isel(time=-1)) == pytest.approx(7, abs=1e-3)


@pytest.mark.parametrize("folds", ["loo", [0, 0, 1, 1]])
def test_cross_validation_predicts_true_components(folds):
    obs = pd.concat([report(8 - 2j)] * 2)
    obs["lat"] += [0, 1e-4]
    fit = projected().xda.cross_validate(obs, "oi", folds=folds, **EVEN)
    true = 7 * station("rotated")[1]
    np.testing.assert_allclose(fit["analysis"], [true.real, true.imag] * 2, atol=1e-3)


@pytest.mark.parametrize("method", ["oi", "cressman", "hybrid", "letkf"])
def test_an_untuned_analysis_recovers_a_simulated_flow(method):
    random, (x, y) = np.random.default_rng(0), axes("rotated")
    lon, lat = on_earth("rotated", random.uniform(*x[[0, -1]], 60), random.uniform(*y[[0, -1]], 60))
    true = (8 - 2j) * station("rotated")[1] + random.normal(0, 0.2, (60, 2)) @ [1, 1j]
    obs = pd.DataFrame({"lat": lat, "lon": lon, "error": 0.2})
    obs = obs.assign(eastward_wind=true.real, northward_wind=true.imag)
    background = projected() if method in ("oi", "cressman") else with_members(projected())
    with warnings.catch_warnings(action="ignore", category=xda.XdaWarning):
        assert middle(background.xda.analyze(obs, method)) == pytest.approx(8 - 2j, abs=0.3)


def test_columns_that_only_name_the_variables_follow_the_grid_and_that_is_said():
    obs = pd.DataFrame([station("rotated")[0] | {"u": 0.0, "v": 0.0}])
    with pytest.warns(xda.XdaWarning, match="'u_eastward' and 'u_northward'"):
        np.testing.assert_allclose(projected().xda.observe(obs), [6, 2])
    for names in (("u_x", "u_y"), ("x_wind", "y_wind")):
        named = obs.rename(columns=dict(zip("uv", names, strict=True)))
        np.testing.assert_allclose(projected().xda.observe(named), [6, 2])
    true = (6 + 2j) * station("rotated")[1]
    named = obs.rename(columns={"u": "u_eastward", "v": "u_northward"})
    grib = curvilinear(GRIB_uvRelativeToGrid=1)
    for got in (projected().xda.observe(named), grib.xda.observe(obs)):
        np.testing.assert_allclose(got, [true.real, true.imag], atol=1e-3)


def test_components_that_point_east_and_north_are_not_turned():
    got = curvilinear(GRIB_uvRelativeToGrid=0).xda.observe(report(0))
    np.testing.assert_allclose(got, [6, 2])


def test_what_cannot_be_turned_is_said():
    with pytest.warns(xda.XdaWarning, match="other component"):
        projected()[["u"]].xda.observe(report(0).drop(columns="northward_wind"))
    with pytest.warns(xda.XdaWarning, match="Nothing says whether"):
        curvilinear(long_name="wind").xda.observe(report(0))
    grib = curvilinear(GRIB_gridType="polar_stereographic")
    grib.u.attrs["standard_name"], grib.v.attrs["standard_name"] = "eastward_wind", "northward_wind"
    with pytest.warns(xda.XdaWarning, match="read_keys"):
        grib.xda.observe(report(0))


def flow_over(lat, lon):
    """East and north of a flow towards 90° E at the pole, and of speed one there."""
    return np.cos(np.deg2rad(lon)) + 0 * lat, -np.sin(np.deg2rad(lon)) * np.sin(np.deg2rad(lat))


def cap(pole, speed):
    grid = xr.Dataset(coords={"lat": pole * np.arange(60.0, 90), "lon": np.arange(0.0, 360, 10)})
    parts = flow_over(*(each.variable for each in xr.broadcast(grid.lat, grid.lon)))
    names = {"u": "eastward_wind", "v": "northward_wind"}
    return grid.assign(
        {
            name: (each.dims, speed * each.values, {"standard_name": names[name]})
            for name, each in zip(names, parts, strict=True)
        }
    )


@pytest.mark.parametrize("pole", [1, -1])
def test_h_crosses_the_pole(pole):
    obs = pd.DataFrame({"lat": pole * np.array([89.3, 90, 89.9]), "lon": [33.0, 120, 270]})
    got = cap(pole, 10).xda.observe(obs.assign(u=0.0, v=0.0))
    np.testing.assert_allclose(got, 10 * np.ravel(flow_over(obs.lat, obs.lon), "F"), atol=0.01)


@pytest.mark.parametrize("pole", [1, -1])
@pytest.mark.parametrize(
    ("method", "options", "gain"),
    [("oi", EVEN | {"length_scale": "1e5 km"}, 0.5), ("cressman", {"radius": "900 km"}, 1)],
)
def test_an_increment_crosses_the_pole_as_a_vector(pole, method, options, gain):
    u, v = flow_over(89.0 * pole, 40.0)
    obs = pd.DataFrame([{"lat": 89.0 * pole, "lon": 40.0, "u": u, "v": v}])
    got = cap(pole, 0).xda.analyze(obs, method, **options).isel(lat=slice(-3, None))
    xr.testing.assert_allclose(got, cap(pole, gain).isel(lat=slice(-3, None)), atol=2e-3)


def test_far_from_the_pole_components_are_plain_numbers():
    obs = pd.DataFrame([{"lat": 70.0, "lon": 40.0, "u": 3.0, "v": 1.0}])
    scalars = cap(1, 0).drop_attrs().rename(u="a", v="b")
    plain = scalars.xda.analyze(obs.rename(columns={"u": "a", "v": "b"}), "oi", **EVEN)
    got = cap(1, 0).xda.analyze(obs, "oi", **EVEN).rename(u="a", v="b")
    xr.testing.assert_allclose(got.sel(lat=slice(75)), plain.sel(lat=slice(75)), atol=1e-12)


def test_the_description_says_which_way_components_point():
    assert "u, v: along the grid" in projected().xda.describe()
    assert "u, v: taken to point east and north" in curvilinear(long_name="wind").xda.describe()
