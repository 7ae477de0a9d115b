import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from tests.grids.checks import anywhere, covered, interpolate, misplacement, real
from xda import XdaError
from xda.grids.axis import bracket
from xda.grids.rectilinear import LatLon, Rectilinear


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.integers(2, 9), min_size=1, max_size=3), st.integers(0, 999), st.booleans())
def test_cartesian_matches_scipy_in_any_order(shape, seed, nearly_even):
    rng = np.random.default_rng(seed)
    axes = [np.cumsum(rng.uniform(0.8 if nearly_even else 0.01, 1, size)) for size in shape]
    field = rng.normal(size=shape)
    position = [rng.uniform(axis[0] - 0.3, axis[-1] + 0.3, 100) for axis in axes]
    expected = RegularGridInterpolator(axes, field, bounds_error=False)(np.stack(position, -1))
    orders = [rng.permutation(size) for size in shape]
    grid = Rectilinear([axis[order] for axis, order in zip(axes, orders, strict=True)])
    np.testing.assert_allclose(interpolate(grid, field[np.ix_(*orders)], *position), expected)


def test_periodic_axis_takes_the_whole_real_line():
    axis, field = np.array([7.0, 4, 2.5, 1]), np.array([3.0, -1, 2, 5])
    x = np.append(np.linspace(-35, 35, 281), [1 - 1e-16, -1e-300])
    result = interpolate(Rectilinear([axis], [10]), field, x)
    np.testing.assert_allclose(result, np.interp(x, axis, field, period=10), atol=1e-12)


def test_axis_of_one_covers_only_its_coordinate():
    grid = Rectilinear([np.array([5.0]), np.arange(2)])
    result = interpolate(grid, [0.0, 2.0], [5, 5.001, np.nan], [0.5, 0.5, 0.5])
    np.testing.assert_array_equal(result, [1, np.nan, np.nan])


def test_bracket_indexes_the_axis_as_given():
    node, weight = bracket(np.array([1000, 850, 500]), np.array([587.5, 1001, np.nan, np.inf]))
    assert dict(zip(node[0], weight[0], strict=True)) == {2: 0.75, 1: 0.25}
    assert not weight[1:].any()


def test_float32_edges_are_forgiven_but_no_more():
    axis = np.array([39.9, 40.0, 40.1], dtype=np.float32)
    values = [39.9, 40.1, 40.1001, 39.8999]
    assert covered(Rectilinear([axis]), values).tolist() == [True, True, False, False]
    assert covered(LatLon(axis, axis), values, values).tolist() == [True, True, False, False]
    assert not bracket(np.array([1.7e9, 1.7e9 + 3600]), np.array([1.7e9 - 1])).weight.any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Rectilinear([np.array([0, 1, 1])]), "repeats"),
        (lambda: Rectilinear([np.array([0, np.nan])]), "NaN"),
        (lambda: Rectilinear([np.array([])]), "at least one"),
        (lambda: Rectilinear([np.arange(3)], [0]), "positive"),
        (lambda: LatLon(np.arange(3), np.array([0, 1, 1, 2])), "repeats"),
        (lambda: LatLon(np.array([0, 120]), np.arange(3)), "beyond"),
    ],
)
def test_bad_coordinates_are_refused(build, message):
    with pytest.raises(XdaError, match=message):
        build()


@pytest.mark.parametrize("west", [-10, 170, 30])
@pytest.mark.parametrize("start", [0, -180])
@pytest.mark.parametrize("arrange", [np.asarray, np.flip, np.sort])
def test_region_covers_itself_alone_in_either_convention(west, start, arrange):
    lon = arrange((west + np.arange(21.0) - start) % 360 + start)
    grid, field = LatLon(np.array([50.0, 40.0]), lon), np.tile((lon - west) % 360, (2, 1))
    where = np.arange(-360, 720, 0.25)
    east = (where - west) % 360
    result = interpolate(grid, field, np.full(where.size, 43.0), where)
    np.testing.assert_allclose(result, np.where(east <= 20, east, np.nan), atol=1e-12)


@pytest.mark.parametrize(
    "lon",
    [
        np.arange(0, 360, 10),
        np.arange(175, -180, -10),
        np.arange(0, 361, 10),
        np.arange(0, 361, 10) % 360,
        np.arange(-10, 371, 10),
        np.roll(np.arange(0, 360, 10), 7),
        np.linspace(0, 360, 35, endpoint=False, dtype=np.float32),
    ],
)
def test_global_grid_wraps(lon):
    field = np.sin(np.deg2rad(lon.astype(float)) + 1)
    lat, where = anywhere(500)
    result = interpolate(LatLon(np.array([-90, 90]), lon), np.tile(field, (2, 1)), lat, where)
    np.testing.assert_allclose(result, np.interp(where, lon, field, period=360), atol=1e-12)


def test_grid_one_column_short_of_global_is_regional():
    grid = LatLon(np.array([0, 1]), np.arange(359))
    assert covered(grid, [0.5, 0.5], [357.5, 359]).tolist() == [True, False]


def test_polar_caps_are_bridged_to_second_order():
    lat = np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(64)[0]))[::-1]
    lon = np.arange(128) * 360 / 128
    where = np.repeat([90, 89, 88, -88.5, -90], 50), np.linspace(-180, 180, 250)
    error = misplacement(LatLon(lat, lon), *np.meshgrid(lat, lon, indexing="ij"), *where)
    assert error.max() < 1e-3  # the last row alone would be off by 0.04


def test_wide_caps_regions_and_impossible_positions_are_not_covered():
    band = LatLon(np.arange(-80, 81), np.arange(360))
    sector = LatLon(np.arange(80, 90), np.arange(200))
    world = LatLon(np.arange(-89.5, 90), np.arange(360))
    assert not covered(band, [80.5, -85], [0, 0]).any()
    assert not covered(sector, [89.5], [10]).any()
    assert not covered(world, [90.1, -91, np.nan, 0, 89.9], [0, 0, 0, np.inf, np.nan]).any()


def test_real_gaussian_grid():
    file = real("grids/nc4uvt.nc")
    lat, lon = file.lat.values, file.lon.values
    nodes = np.meshgrid(lat, lon, indexing="ij")
    assert misplacement(LatLon(lat, lon), *nodes, *anywhere(20000)).max() < 1e-3


def test_real_regional_grid():
    file = real("grids/A1B_north_america.nc")
    lat, lon = anywhere(5000)
    inside = (lat >= 15) & (lat <= 60) & (lon >= -135) & (lon <= -45)
    grid = LatLon(file.latitude.values, file.longitude.values)
    np.testing.assert_array_equal(covered(grid, lat, lon), inside)
