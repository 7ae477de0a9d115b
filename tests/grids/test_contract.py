"""What holds for every geometry."""

import pickle

import numpy as np
import pytest

from tests.grids.checks import covered, locate, unrotated
from xda.grids.curvilinear import Curvilinear
from xda.grids.mesh import Mesh
from xda.grids.projected import Projected
from xda.grids.rectilinear import LatLon, Rectilinear

AXIS = np.linspace(-10, 10, 11)
LAT, LON = unrotated(*np.meshgrid(AXIS, AXIS), 80, 180)
MAPPING = {
    "grid_mapping_name": "stereographic",
    "latitude_of_projection_origin": 10,
    "longitude_of_projection_origin": 0,
}
GRIDS = {
    "cartesian": Rectilinear([AXIS, AXIS], [None, 30]),
    "regular": LatLon(AXIS, AXIS),
    "projected": Projected(100 * AXIS, 100 * AXIS, MAPPING, "km"),
    "curvilinear": Curvilinear(LAT, LON),
    "mesh": Mesh(LAT.ravel(), LON.ravel()),
    "planar mesh": Mesh(LAT.ravel(), LON.ravel(), on_earth=False),
}
pytestmark = [
    pytest.mark.parametrize("grid", GRIDS.values(), ids=list(GRIDS)),
    pytest.mark.filterwarnings("error"),
]


def test_a_position_does_not_depend_on_its_company_or_on_pickling(grid):
    where = np.random.default_rng(0).uniform(-5, 15, (2, 40))
    together = locate(grid, *where)
    copy = pickle.loads(pickle.dumps(grid))
    alone = [locate(copy, *each[:, None]) for each in where.T]
    np.testing.assert_array_equal(np.vstack([each.node for each in alone]), together.node)
    np.testing.assert_array_equal(np.vstack([each.weight for each in alone]), together.weight)


def test_nodes_are_found_at_their_own_positions(grid):
    nodes = np.arange(121)
    node, weight = locate(grid, *grid.positions(nodes))
    np.testing.assert_allclose((weight * (node == nodes[:, None])).sum(axis=1), 1)


def test_no_positions_and_impossible_ones(grid):
    assert covered(grid, [], []).shape == (0,)
    assert not covered(grid, [np.nan, 5, np.inf, 5, 175], [5, np.nan, 5, -np.inf, 180]).any()


def test_positions_are_left_unchanged(grid):
    lat, lon = np.array([95.0, 5.0]), np.array([400.0, 365.0])
    grid.locate(lat, lon)
    assert (lat.tolist(), lon.tolist()) == ([95, 5], [400, 365])
