"""Carrying increments from the observations to a block's columns, under an analytic covariance."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from xda.arrays import Array, Floats, Integers
from xda.kernels.decaying import decayed_sums
from xda.kernels.products import weighted_sums
from xda.kernels.search import Neighbours, Tree
from xda.kernels.sweep import neighbourhoods, sites_of, sweep
from xda.kernels.tiles import grid_tiles
from xda.kernels.weights import Weights
from xda.observations.table import Observations
from xda.state.block import Block, Layer

if TYPE_CHECKING:
    from xda.covariance.analytic import Covariance

# For tiles of columns, from their observations and the variable's number: the increment per unit of
# background error (tile, member, lane), the share of the variance explained if known, and DFS.
type Estimate = tuple[Floats, Floats | None, Floats | float]
type Estimator = Callable[[Neighbours, Observations], Estimate]
# From a layer, its points, its variable's observations with their tree, and some tiles.
type _Adder = Callable[[Layer, Floats, Observations, Tree, Integers], None]


def spread(
    B: Covariance,
    block: Block,
    observations: Observations,
    estimate: Estimator,
    reach: float,
    most: int | None = None,
) -> None:
    """Add each variable's increments. The estimator finds its "own_G" and "own_control"."""

    def add(layer: Layer, points: Floats, own: Observations, tree: Tree, batch: Integers) -> None:
        for tiles, near in neighbourhoods(tree, points, batch, reach, most):
            _add_estimate(layer, tiles, estimate(near, own), near.counts)

    _by_layer(B, block, observations, add, nearest=most is not None)


def spread_control(B: Covariance, block: Block, observations: Observations, reach: float) -> None:
    """The same for the correlation times the "control" of all observations in reach."""
    shape, dfs = B._decay(block.space), observations.shared.get("dfs", np.nan)

    def estimate(near: Neighbours, own: Observations) -> Estimate:
        correlation = B._correlate(near.distance, block.space)
        return weighted_sums(Weights.of(near, correlation), own["own_control"]), None, dfs

    def add(layer: Layer, points: Floats, own: Observations, tree: Tree, tiles: Integers) -> None:
        assert shape is not None
        sums, counts = decayed_sums(tree, sites_of(points, tiles), reach, shape, own["own_control"])
        _add_estimate(layer, tiles, (sums, None, dfs), lambda: counts)

    if shape is None:
        spread(B, block, observations, estimate, reach)
    else:
        _by_layer(B, block, observations, add, nearest=False)


def _by_layer(
    B: Covariance, block: Block, observations: Observations, add: _Adder, nearest: bool
) -> None:
    axes, names, trees = B._axes(block.space), observations.shared["variables"], {}
    for layer in (each for each in block.layers(list(axes), apart=True) if each.name in names):
        number, points = names.index(layer.name), B._sites(layer, block.points, observations)
        if number not in trees:
            trees[number] = _for_variable(B, observations, number, nearest)
        work = partial(add, layer, points, *trees[number])
        sweep(grid_tiles(points, block.shape, 8), layer.rows * block.members, block.threads, work)


def _for_variable(
    B: Covariance, observations: Observations, number: int, nearest: bool
) -> tuple[Observations, Tree]:
    if nearest:  # observations that have nothing to do with the variable must not take a place
        reads = observations["reads"]
        linked = np.linalg.matrix_power(reads.T @ reads, reads.shape[1])[number]
        observations = observations.where(reads @ linked)
    tables = (key for key in ("G", "control") if key in observations)
    own = {f"own_{key}": np.ascontiguousarray(observations[key][:, number]) for key in tables}
    points, period = B._points(observations)
    return observations.assign(**own), Tree(points, observations.row, period)


def _add_estimate(
    layer: Layer, tiles: Integers, estimate: Estimate, counts: Callable[[], Array]
) -> None:
    increment, explained, dfs = estimate
    sigma = np.nan_to_num(layer.extra("background_error", tiles))
    layer.add(tiles, np.ascontiguousarray(sigma * increment[:, None]))
    if layer.diagnosed:
        layer.record(tiles, counts(), dfs)
        if explained is not None:
            layer.reduce_error(tiles, explained[:, None])
