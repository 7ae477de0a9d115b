"""Tiles of a grid, and the transform of a field's rows at them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xda.kernels.lanes import lane_count
from xda.kernels.rows import add_transformed
from xda.kernels.tiles import grid_tiles

SHAPES = st.lists(st.integers(1, 23), min_size=1, max_size=3).map(tuple)


def tiles_of(shape, lanes):
    points = np.random.default_rng(0).random((np.prod(shape), 3))
    return grid_tiles(points, shape, lanes)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(SHAPES, st.sampled_from([8, 16]))
def test_each_column_is_in_one_tile(shape, lanes):
    tiles = tiles_of(shape, lanes)
    assert sorted(tiles[tiles >= 0]) == list(range(np.prod(shape)))
    assert (tiles[:, 0] >= 0).all()  # the search lets spare lanes repeat the first


@pytest.mark.parametrize("shape", [(5, 48), (7, 48), (48, 5), (48, 7)])
def test_a_thin_band_leaves_no_lane_idle(shape):
    assert (tiles_of(shape, 16) >= 0).all()


@pytest.mark.parametrize(("stored", "worked"), [("f8", "f8"), ("f4", "f4"), ("f4", "f8")])
@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 30), st.integers(2, 11))
def test_chosen_values_gain_their_anomalies_times_the_transform(
    stored, worked, seed, height, width, members
):
    random, tiles = np.random.default_rng(seed), tiles_of((height, width), lane_count(worked))
    tiles[random.random(tiles.shape) < 0.02] = -1
    before = random.normal(size=(members, 13, height * width)).astype(stored)
    before[random.random(before.shape) < 0.01] = np.nan
    rows = random.permutation(13)[: 1 + seed % 13]
    G = random.normal(size=(len(tiles), members, members, tiles.shape[1])).astype(worked)
    x, expected = np.nan_to_num(before - before.mean(axis=0)), before.copy()
    for tile, lane in zip(*np.nonzero(tiles >= 0), strict=True):
        expected[:, rows, tiles[tile, lane]] += (
            G[tile, :, :, lane].T @ x[:, rows, tiles[tile, lane]]
        )
    actual = before.copy()
    add_transformed(actual, actual, rows, tiles, G)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=200 * np.finfo(stored).eps)
    np.testing.assert_array_equal(actual[expected == before], before[expected == before])
