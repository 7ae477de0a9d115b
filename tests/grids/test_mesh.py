import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator

from tests.grids.checks import (
    REAL,
    anywhere,
    covered,
    interpolate,
    misplacement,
    real,
    vectors,
)
from xda import XdaError
from xda.grids.mesh import Mesh


def lattice(count):
    return np.mgrid[0 : 1 : count * 1j, 0 : 1 : count * 1j].reshape(2, -1)


def spiral(count):
    index = np.arange(count)
    return np.rad2deg(np.arcsin((2 * index + 1) / count - 1)), index * 137.50776405 % 360


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(3, 300), st.integers(0, 999))
def test_planar_mesh_matches_scipy_and_keeps_its_interior(count, seed):
    rng = np.random.default_rng(seed)
    nodes, field, where = (
        rng.random((2, count)),
        rng.random(count),
        rng.uniform(-0.1, 1.1, (2, 300)),
    )
    expected = LinearNDInterpolator(nodes.T, field)(where.T)
    result = interpolate(Mesh(*nodes, on_earth=False), field, *where)
    compared = np.isfinite(result) | (np.abs(where - 0.5) < 0.35).all(axis=0)
    np.testing.assert_allclose(result[compared], expected[compared])


def test_global_mesh_covers_the_poles_and_the_dateline():
    nodes = spiral(4000)
    where = np.concatenate([anywhere(3000), [[90, -90, 0], [0, 0, 180]]], axis=1)
    assert misplacement(Mesh(*nodes), *nodes, *where).max() < 1.2e-3


@pytest.mark.parametrize("edge", [90, 87.5, 85])
def test_flattened_regular_grid_with_thin_polar_cells_has_no_holes(edge):
    nodes = [each.ravel() for each in np.meshgrid(np.arange(-edge, 91, 5), np.arange(0, 361, 5))]
    nodes = [each[np.abs(nodes[0]) <= edge] for each in nodes]
    where = np.linspace(-90, 90, 2000), anywhere(2000)[1]
    assert misplacement(Mesh(*nodes), *nodes, *where).max() < 4e-3


@pytest.mark.parametrize("span", [0.001, 1.0, 40.0])
def test_regional_mesh_of_any_size_covers_itself_alone(span):
    y, x = lattice(21)
    where = np.random.default_rng(0).uniform(-0.3, 1.3, (2, 3000))
    grid = Mesh(30 + span * y, 180 + span * (x - 0.5))
    result = interpolate(grid, x, 30 + span * where[0], span * (where[1] - 0.5) - 180)
    distance = np.abs(where - 0.5).max(axis=0)
    np.testing.assert_allclose(result[distance < 0.5], where[1, distance < 0.5], atol=3e-3)
    assert np.isnan(result[distance > 0.505]).all()
    assert not covered(grid, [-30 - span / 2], [0]).any()


def test_ocean_mesh_has_nothing_on_continents_or_islands_but_keeps_a_lake():
    def inland(lat, lon):
        centres = vectors([30, -90, -10], [20, 0, 180])
        angle = np.rad2deg(np.arccos(np.clip(vectors(lat, lon) @ centres.T, -1, 1)))
        return (np.array([40, 20, 5]) - angle).max(axis=1)

    lat, lon = spiral(10000)  # 2° apart
    wet = inland(lat, lon) < 0
    grid = Mesh(np.append(lat[wet], 30), np.append(lon[wet], 20))
    where = anywhere(20000)
    result = covered(grid, *where)
    assert result[inland(*where) < -2].all()
    assert not result[inland(*where) > 1.5].any()
    assert covered(grid, [30, 30.1], [20, 20]).tolist() == [True, False]


def test_bay_and_narrow_isthmus_are_not_bridged():
    x, y = np.mgrid[:30, :30].reshape(2, -1)
    wet = ~(((x > 3) & (x < 12) & (y > 14)) | (x == 20) | (x == 21))
    grid = Mesh(x[wet], y[wet], on_earth=False)
    result = covered(grid, [7.5, 7.5, 20.5, 7.5, 15.5], [28.5, 20, 10.3, 10.5, 20.5])
    assert result.tolist() == [False, False, False, True, True]


def test_hole_among_random_nodes():
    nodes = np.random.default_rng(0).random((2, 2500))
    grid = Mesh(*nodes[:, np.hypot(*(nodes - 0.5)) > 0.15], on_earth=False)
    where = 0.1 + 0.8 * lattice(60)
    result, distance = covered(grid, *where), np.hypot(*(where - 0.5))
    assert not result[distance < 0.1].any()
    assert result[distance > 0.17].all()


@pytest.mark.parametrize("kind", ["graded", "nested", "nested at random", "clustered"])
def test_varying_density_is_not_a_hole(kind):
    rng = np.random.default_rng(0)
    clusters = (rng.random((2, 6, 1)) + rng.normal(0, 0.02, (2, 6, 80))).reshape(2, -1)
    nodes = {
        "graded": (10 ** lattice(30) - 1) / 9,
        "nested": np.hstack([lattice(21), 0.403 + 0.2 * lattice(41)]),
        "nested at random": np.hstack([rng.random((2, 400)), rng.uniform(0.4, 0.6, (2, 1600))]),
        "clustered": np.hstack([clusters, rng.random((2, 100))]),
    }[kind]
    assert covered(Mesh(*nodes, on_earth=False), *rng.uniform(0.15, 0.85, (2, 5000))).all()


@pytest.mark.parametrize("on_earth", [True, False])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([40.1], [350.3]),
        ([40.1, 41.7], [350.3, 2.2]),
        ([10.1, 20.1, 30.1, 40.1], [7.3] * 4),
        ([0.0] * 4, [0.1, 90.1, 180.1, 270.1]),
        ([50.1] * 5, [1.1, 2.1, 3.1, 4.1, 5.1]),
        ([1.1, 1.2, 1.3, 1.4], [1.1, 1.2, 1.3, 1.4]),
        ([1.1, 2.3, 1.2, 60.7], [1.1, 1.4, 2.9, 100.3]),
    ],
)
def test_few_or_collinear_nodes_each_give_their_own_value(first, second, on_earth):
    grid = Mesh(np.float32(first), np.float32(second), on_earth)
    field = np.arange(len(first))
    np.testing.assert_array_equal(interpolate(grid, field, first, second), field)
    assert not covered(grid, [-20], [-50]).any()


@pytest.mark.parametrize("span", [10, 100, 359])
def test_transect_along_a_parallel_does_not_cover_its_chords(span):
    grid = Mesh(np.full(100, 60.0), np.linspace(0, span, 100))
    lat = np.linspace(60.05, 90, 600)[span // 5 :]
    assert not covered(grid, lat, np.full(lat.size, span / 2)).any()


@pytest.mark.parametrize("noise", [1e-15, 1e-13, 1e-11, 1e-7, 1e-5])
def test_nearly_collinear_nodes(noise):
    x = np.linspace(0, 1, 40)
    y = 2 * x + np.random.default_rng(0).normal(0, noise, 40)
    np.testing.assert_array_equal(interpolate(Mesh(x, y, on_earth=False), x, x, y), x)


def test_repeated_and_missing_nodes():
    grid = Mesh(np.array([np.nan, 0, 0, 0, 1, 1e20]), np.array([0, 0, 360, 1, 0, 1e20]))
    result = interpolate(grid, [np.nan, 1, 9, 1, 1, np.nan], [0, 0.2], [0, 0.2])
    np.testing.assert_allclose(result, 1)
    with pytest.raises(XdaError, match="No node"):
        Mesh(np.full(3, np.nan), np.zeros(3))


def test_order_of_the_nodes_does_not_matter():
    rng = np.random.default_rng(0)
    nodes, field, order = 20 * lattice(12), rng.random(144), rng.permutation(144)
    where = rng.uniform(1, 19, (2, 200))
    shuffled = interpolate(Mesh(*nodes[:, order]), field[order], *where)
    np.testing.assert_array_equal(shuffled, interpolate(Mesh(*nodes), field, *where))


def test_real_synop_misfit():
    file = real("cases/synop/forecast.nc")
    stations = pd.read_csv(REAL / "cases/synop/stations.csv")
    grid = Mesh(file.latitude.values, file.longitude.values)
    result = interpolate(grid, file.t2m.values, stations.latitude, stations.longitude)
    assert np.sqrt(((result - stations.t2m) ** 2).mean()) == pytest.approx(2.44, abs=0.005)
    assert covered(grid, np.linspace(-90, 90, 5000), anywhere(5000)[1]).all()


def test_real_icon_whole_and_ocean_only():
    file = real("grids/triangular_grid_ICON.nc")
    nodes = np.rad2deg([file.clat.values, file.clon.values])
    assert misplacement(Mesh(*nodes), *nodes, *anywhere(20000)).max() < 1e-3
    ocean = Mesh(*nodes[:, file.wet_c.values[0] > 0])
    assert not covered(ocean, [20, 50, -25, -85], [10, 90, 135, 0]).any()
    assert covered(ocean, [0, 30, -50], [180, -40, 80]).all()
