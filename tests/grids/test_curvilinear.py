import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.grids.checks import (
    anywhere,
    covered,
    degrees,
    inside_cells,
    interpolate,
    locate,
    misplacement,
    real,
    unrotated,
    vectors,
)
from xda import XdaError
from xda.grids.curvilinear import Curvilinear


def rotated(y, x, pole=(40.0, 20.0)):
    return unrotated(*np.meshgrid(y, x, indexing="ij"), *pole)


def tripolar(pivot, extra_rows, halo):
    """Confocal ellipses on a stereographic map: the innermost one is the fold."""
    step = 2 * np.pi / 72
    shift = {"T": 0.0, "F": 0.5}[pivot]
    radial = (np.arange(32, -1 - extra_rows, -1) + shift) * step
    around = (np.arange(72 + halo) - halo // 2 + shift) * step
    plane = 0.25 * np.cosh(radial[:, None] + 1j * around)
    return 90 - 2 * np.rad2deg(np.arctan(np.abs(plane))), np.rad2deg(np.angle(plane)) + 73


def assert_recovers_cells(grid, lat, lon, wanted=slice(None)):
    position, node, weight = inside_cells(lat, lon)
    field = np.random.default_rng(1).normal(size=lat.size)
    result = interpolate(grid, field, *(each[wanted] for each in position))
    np.testing.assert_allclose(result, (field[node] * weight).sum(axis=1)[wanted], atol=1e-6)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(0, 90), st.floats(-180, 180), st.sampled_from([1, 0.1, 0.002]), st.integers(0, 99))
def test_inverts_the_bilinear_map_anywhere_at_any_aspect(pole_lat, pole_lon, aspect, seed):
    jitter = np.random.default_rng(seed).uniform(-0.2, 0.2, (2, 9, 12))
    row, column = np.mgrid[-4:5, -6:6] + jitter
    lat, lon = unrotated(aspect * (row + 0.4 * column), column, pole_lat, pole_lon)
    assert_recovers_cells(Curvilinear(lat, lon), lat, lon)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("halo", [0, 1, 2])
@pytest.mark.parametrize(("pivot", "extra_rows"), [("T", 0), ("T", 1), ("F", 0), ("F", 1)])
def test_seams_and_folds_leave_no_gap(pivot, extra_rows, halo, transposed):
    lat, lon = (np.float32(each) for each in tripolar(pivot, extra_rows, halo))
    if transposed:
        lat, lon = lat[::-1].T, lon[::-1].T
    where = anywhere(6000)
    error = misplacement(Curvilinear(lat, lon), lat, lon, *where)
    assert error[where[0] > -35].max() < 3e-3
    assert np.isnan(error[where[0] < -45]).all()


def test_fold_between_rows_with_a_pivot_on_a_column():
    plane = 0.25 * np.cosh((np.arange(20.5, 0, -1)[:, None] + 1j * np.arange(72)) * np.pi / 36)
    lat, lon = 90 - 2 * np.rad2deg(np.arctan(np.abs(plane))), np.rad2deg(np.angle(plane))
    where = np.tile(np.linspace(60, 90, 100), 2), np.repeat([0.3, 180.0], 100)
    assert misplacement(Curvilinear(lat, lon), lat, lon, *where).max() < 1e-3


def test_halo_is_never_read():
    lat, lon = tripolar("T", 1, 2)
    field = np.ones(lat.shape)
    field[-1], field[:, 0], field[:, -1] = 0, 0, 0
    where = np.concatenate([anywhere(6000), (lat.ravel(), lon.ravel())], axis=1)
    result = interpolate(Curvilinear(lat, lon), field, *where[:, where[0] > -25])
    np.testing.assert_allclose(result, 1)


@pytest.mark.parametrize("edge", [90.0, 87.5, 85.0])
def test_the_grid_s_own_poles_are_covered(edge):
    lat, lon = rotated(np.arange(-edge, edge + 1, 5), np.arange(0, 360, 5))
    where = rotated(np.linspace(-90, 90, 91), np.linspace(0, 360, 50))
    error = misplacement(Curvilinear(lat, lon), lat, lon, where[0].ravel(), where[1].ravel())
    assert error.max() < 4e-3


def test_a_displaced_pole_stays_a_hole():
    grid = Curvilinear(*rotated(np.arange(-60, 81, 4), np.arange(0, 360, 4)))
    where = rotated([79, 81, 90], [13])
    assert covered(grid, where[0].ravel(), where[1].ravel()).tolist() == [True, False, False]


def test_concave_region_covers_itself_alone():
    grid = Curvilinear(*rotated(np.arange(60, 76), np.arange(0, 351, 2)))
    y, x = anywhere(30000)
    result = covered(grid, *unrotated(y, x, 40, 20))
    assert result[(y > 60.02) & (y < 74.98) & (x % 360 < 350)].all()
    assert not result[(y < 59.98) | (y > 75.02) | (x % 360 > 350.05)].any()


@pytest.mark.parametrize("fill", [0.0, -1.0, np.nan, 1e20, -999.0])
@pytest.mark.parametrize("block", [np.s_[5:9, 6:11], np.s_[:4, :3], np.s_[7, 7]])
def test_filled_blocks_are_holes(fill, block):
    lat, lon = rotated(np.arange(-7, 8), np.arange(-8, 9), pole=(60, 150))
    missing = np.zeros(lat.shape, dtype=bool)
    missing[block] = True
    grid = Curvilinear(np.where(missing, fill, lat), np.where(missing, fill, lon))
    position, node, _ = inside_cells(lat, lon)
    whole = ~missing.ravel()[node].any(axis=1)
    np.testing.assert_array_equal(covered(grid, *position), whole)
    assert_recovers_cells(grid, lat, lon, whole)
    assert not covered(grid, [0, -1, 10], [0, -1, -10]).any()
    assert np.isnan(grid.positions(np.flatnonzero(missing))).all()


def test_a_true_node_at_zero_is_kept_among_fills():
    row, column = np.mgrid[-6:7, -6:7].astype(float)
    lat, lon = row.copy(), column + 0.1 * row
    lat[-3:, -3:] = lon[-3:, -3:] = 0
    assert_recovers_cells(Curvilinear(lat, lon), lat, lon, np.arange(12 * 9))


def test_nothing_but_fill_is_refused():
    with pytest.raises(XdaError, match="fill"):
        Curvilinear(np.zeros((4, 4)), np.zeros((4, 4)))


def test_a_displaced_sea_wins_over_the_land_stretched_across_it():
    lat, lon = rotated(np.arange(10), np.arange(16))
    lat[:, 10:], lon[:, 10:] = rotated(3.03 + 0.2 * np.arange(10), 2.03 + 0.2 * np.arange(6))
    assert_recovers_cells(Curvilinear(lat, lon), lat, lon, np.arange(9 * 15) % 15 >= 10)


def test_tiles_stored_side_by_side_are_not_joined():
    grid = Curvilinear(*rotated(np.arange(5), np.r_[0:5, 40:45]))
    where = rotated([2.5], [2.5, 20, 42.5])
    assert covered(grid, where[0].ravel(), where[1].ravel()).tolist() == [True, False, True]


@pytest.mark.parametrize("shape", [(6, 7), (1, 7), (2, 2), (1, 1)])
def test_a_position_on_a_node_takes_it_alone(shape):
    lat, lon = rotated(0.01 * np.arange(shape[0]), 30 + 0.01 * np.arange(shape[1]))
    grid = Curvilinear(np.float32(lat), np.float32(lon))
    result = interpolate(grid, np.arange(lat.size), lat.ravel(), lon.ravel())
    np.testing.assert_array_equal(result, np.arange(lat.size))


@pytest.mark.parametrize("order", ["ij", "xy"])
def test_regular_grid_in_two_dimensions_is_bilinear_in_degrees(order):
    lat, lon = np.meshgrid(np.arange(80.0, 0, -10), np.arange(0.0, 100, 10), indexing=order)
    where = np.random.default_rng(0).uniform(10, 80, (2, 50))
    np.testing.assert_allclose(interpolate(Curvilinear(lat, lon), lat * lon, *where), where.prod(0))


def test_real_orca_covers_every_wet_cell_with_water():
    file = real("grids/orca2_votemper.nc")
    lat, lon, wet = file.nav_lat.values, file.nav_lon.values, file.votemper.notnull().values
    grid = Curvilinear(lat, lon)
    assert_recovers_cells(grid, lat, lon, wet.ravel()[inside_cells(lat, lon)[1]].any(axis=1))
    bounds = vectors(file.nav_lat_bnds.values[wet], file.nav_lon_bnds.values[wet])
    shares = np.random.default_rng(0).dirichlet(np.ones(4), len(bounds))
    where = degrees((bounds * shares[..., None]).sum(axis=1))
    assert misplacement(grid, lat, lon, *where).max() < 5e-4
    node, weight = locate(grid, *where)
    assert (wet.ravel()[node] * weight).any(axis=1).all()


@pytest.mark.parametrize(
    ("name", "pair"),
    [
        ("Nordic_subset_day1.nc", ("lat_rho", "lon_rho")),
        ("mercator_sample.nc", ("XLAT", "XLONG")),
        ("mercator_sample.nc", ("XLAT_U", "XLONG_U")),
    ],
)
def test_real_regional_grids(name, pair):
    file = real(f"grids/{name}").isel(Time=0, missing_dims="ignore")
    lat, lon = (file[each].values for each in pair)
    assert misplacement(Curvilinear(lat, lon), lat, lon, *inside_cells(lat, lon)[0]).max() < 2e-6
