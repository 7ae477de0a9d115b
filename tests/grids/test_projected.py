import numpy as np
import pytest
from pyproj import CRS

from tests.grids.checks import (
    anywhere,
    covered,
    degrees,
    inside_cells,
    interpolate,
    misplacement,
    real,
    unrotated,
    vectors,
)
from xda import XdaError
from xda.grids.projected import Projected

RADIUS = 6371000.0
SPHERE = {"earth_radius": RADIUS, "longitude_of_prime_meridian": 0.0}
LAMBERT = SPHERE | {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": np.array([25.0]),
    "latitude_of_projection_origin": 40.0,
    "longitude_of_central_meridian": 265.0,
}


def lambert(lat, lon):
    """The tangent cone, in metres."""
    cone = np.sin(np.deg2rad(25))
    tangent = [np.tan(np.deg2rad(45 + each / 2)) ** cone for each in (25, 40, lat)]
    origin, distance = (RADIUS / np.tan(np.deg2rad(25)) * tangent[0] / t for t in tangent[1:])
    angle = cone * np.deg2rad((lon - 265 + 180) % 360 - 180)
    return distance * np.sin(angle), origin - distance * np.cos(angle)


def assert_bilinear_in(grid, y, x, lat, lon, true_y, true_x, atol):
    inside = (true_y >= y.min()) & (true_y <= y.max()) & (true_x >= x.min()) & (true_x <= x.max())
    assert inside.sum() > 20
    for field, true in zip(np.meshgrid(y, x, indexing="ij"), (true_y, true_x), strict=True):
        result = interpolate(grid, field, lat, lon)
        np.testing.assert_allclose(result, np.where(inside, true, np.nan), atol=atol)


def test_kilometres_false_easting_and_an_origin_off_the_parallel():
    y, x = np.linspace(2000, -2000, 21), np.linspace(0, 5000, 26)
    grid = Projected(y, x, LAMBERT | {"false_easting": 2500.0, "earth_radius": 6371.0}, "km")
    lat, lon = anywhere(4000)
    true_x, true_y = np.array(lambert(lat, lon)) / 1000
    assert_bilinear_in(grid, y, x, lat, lon, true_y, true_x + 2500, atol=1e-6)
    np.testing.assert_allclose(grid.to_earth(2500, 0), (40, -95))
    assert covered(grid, *np.float32(grid.positions(np.arange(21 * 26)))).all()


def test_south_polar_stereographic_with_a_lone_axis_and_an_unsigned_parallel():
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "semi_major_axis": RADIUS,
        "latitude_of_projection_origin": -90.0,
        "standard_parallel": 71.0,
        "longitude_of_projection_origin": 30.0,
    }
    axis = np.linspace(-3e6, 3e6, 12)
    lat, lon = anywhere(3000)
    distance = RADIUS * (1 + np.sin(np.deg2rad(71))) * np.tan(np.deg2rad(45 + lat / 2))
    y, x = distance * np.cos(np.deg2rad(lon - 30)), distance * np.sin(np.deg2rad(lon - 30))
    assert_bilinear_in(Projected(axis, axis, mapping, "m"), axis, axis, lat, lon, y, x, 1e-3)


def test_mercator_runs_past_the_dateline_and_wraps():
    mapping = SPHERE | {
        "grid_mapping_name": "mercator",
        "longitude_of_projection_origin": 0.0,
        "standard_parallel": 0.0,
    }
    y, x = np.linspace(-4e6, 4e6, 5), RADIUS * np.deg2rad(np.arange(150.0, 220, 10))
    lat, lon = anywhere(2000)
    true = RADIUS * np.arctanh(np.sin(np.deg2rad(lat))), RADIUS * np.deg2rad(lon % 360)
    assert_bilinear_in(Projected(y, x, mapping, "m"), y, x, lat, lon, *true, atol=1e-3)
    world = Projected(y, RADIUS * np.deg2rad(np.arange(-175.0, 180, 10)), mapping, "m")
    assert covered(world, [0, 0], [179, -179]).all()


@pytest.mark.parametrize("west", [-30.0, 330.0])
def test_rotated_pole(west):
    mapping = SPHERE | {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    y, x = np.linspace(-20, 50, 15), west + np.linspace(0, 60, 13)
    grid = Projected(y, x, mapping, "degrees")
    true_y, true_x = anywhere(2000)
    lat, lon = unrotated(true_y, true_x, 39.25, -162)
    assert_bilinear_in(grid, y, x, lat, lon, true_y, true_x + west + 30, atol=1e-8)
    expected = unrotated(*np.meshgrid(y, x, indexing="ij"), 39.25, -162)
    result = grid.positions(np.arange(15 * 13).reshape(15, 13))
    np.testing.assert_allclose(vectors(*result), vectors(*expected), atol=1e-9)


def test_geostationary_scan_angles_show_the_near_side_only():
    height = 35786000.0
    mapping = SPHERE | {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": height,
        "longitude_of_projection_origin": -75.0,
        "sweep_angle_axis": "x",
    }
    axis = np.linspace(-0.16, 0.16, 81)
    grid = Projected(axis, axis, mapping, "rad")
    lat, lon = anywhere(2000)
    toward, east, north = vectors(lat, lon + 75).T
    sight = np.stack([1 + height / RADIUS - toward, east, north])
    x, y = np.arcsin(east / np.linalg.norm(sight, axis=0)), np.arctan(north / sight[0])
    near = toward > 0.5
    assert_bilinear_in(grid, axis, axis, lat[near], lon[near], y[near], x[near], atol=1e-9)
    np.testing.assert_array_equal(covered(grid, lat, lon), toward > RADIUS / (RADIUS + height))
    node_lat = grid.positions(np.arange(81 * 81))[0]
    assert np.isnan(node_lat[0])
    assert np.isfinite(interpolate(grid, node_lat, lat, lon)[toward > 0.16]).all()


@pytest.mark.parametrize(
    ("code", "units", "x", "y", "expected"),
    [
        (32633, "km", 500.0, 0.0, (0.0, 15.0)),
        (2263, "m", 300000.0, 0.0, (40 + 1 / 6, -74.0)),  # defined in feet
        (27572, "m", 600000.0, 2200000.0, (46.8, 2.33722917)),  # in grads, from Paris
    ],
)
def test_well_known_text_places_the_origin(code, units, x, y, expected):
    grid = Projected(np.array([y]), np.array([x]), {"crs_wkt": CRS(code).to_wkt()}, units)
    np.testing.assert_allclose(np.ravel(grid.positions(np.array([0]))), expected, atol=1e-7)
    assert covered(grid, *np.array(expected)[:, None]).all()


@pytest.mark.parametrize(
    ("mapping", "units", "message"),
    [
        ({}, "m", "grid_mapping_name"),
        (LAMBERT | {"grid_mapping_name": "treasure_map"}, "m", "treasure_map.*assign_roles"),
        (LAMBERT | {"standard_parallel": [30.0, -30.0]}, "m", "cannot be read"),
        ({"grid_mapping_name": "stereographic"}, "m", "longitude_of_projection_origin"),
        ({"grid_mapping_name": "rotated_latitude_longitude"}, "degrees", "grid_north_pole"),
        ({"crs_wkt": "nonsense"}, "m", "cannot be read"),
        (LAMBERT, "degrees", "units"),
    ],
)
def test_unreadable_mappings_are_refused(mapping, units, message):
    with pytest.raises(XdaError, match=message):
        Projected(np.arange(2), np.arange(2), mapping, units).locate(np.zeros(1), np.zeros(1))


def test_real_stereographic_agrees_with_its_stored_positions():
    file = real("grids/toa_brightness_stereographic.nc")
    grid = Projected(file.y.values, file.x.values, file.stereographic.attrs, "m")
    position = inside_cells(file.lat.values, file.lon.values)[0]
    assert misplacement(grid, file.lat.values, file.lon.values, *position).max() < 2e-5


def test_real_rotated_pole():
    file = real("grids/rotated_pole.nc")
    y, x = file.grid_latitude.values, file.grid_longitude.values
    grid = Projected(y, x, file.rotated_latitude_longitude.attrs, "degrees")
    nodes = unrotated(*np.meshgrid(y, x, indexing="ij"), 37.5, 177.5)
    assert misplacement(grid, *nodes, *inside_cells(*nodes)[0]).max() < 5e-4
    assert not covered(grid, *degrees(-vectors(*nodes).reshape(-1, 3))).any()
