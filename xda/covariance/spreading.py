"""Carrying increments from the observations to a block's columns, under an analytic covariance."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.search import Neighbours, Tree
from xda.kernels.sweep import neighbourhoods, sweep
from xda.kernels.tiles import grid_tiles
from xda.observations.table import Observations
from xda.state.block import Block, Layer

if TYPE_CHECKING:
    from xda.covariance.analytic import Covariance

# For tiles of columns, from their observations and the variable's number: the increment per unit of
# background error (tile, member, lane), the share of the variance explained if known, and DFS.
Estimate: TypeAlias = tuple[Floats, Floats | None, Floats | float]
Estimator: TypeAlias = Callable[[Neighbours, Observations], Estimate]


def spread(
    B: "Covariance",
    block: Block,
    observations: Observations,
    estimate: Estimator,
    reach: float,
    most: int | None = None,
) -> None:
    """Add each variable's increments. The estimator finds its "own_G" and "own_control"."""
    axes, names, trees = B._axes(block.space), observations.shared["variables"], {}
    for layer in (each for each in block.layers(list(axes), apart=True) if each.name in names):
        number, points = names.index(layer.name), B._sites(layer, block.points, observations)
        if number not in trees:
            trees[number] = _for_variable(B, observations, number, nearest=most is not None)
        own, tree = trees[number]
        search = partial(neighbourhoods, tree, points, reach=reach, most=most)
        work = partial(_add_estimates, layer, search, own, estimate)
        sweep(grid_tiles(points, block.shape, 8), layer.rows * block.members, block.threads, work)


def _for_variable(
    B: "Covariance", observations: Observations, number: int, nearest: bool
) -> tuple[Observations, Tree]:
    if nearest:  # observations that have nothing to do with the variable must not take a place
        reads = observations["reads"]
        linked = np.linalg.matrix_power(reads.T @ reads, reads.shape[1])[number]
        observations = observations.where(reads @ linked)
    tables = (key for key in ("G", "control") if key in observations)
    own = {f"own_{key}": np.ascontiguousarray(observations[key][:, number]) for key in tables}
    points, period = B._points(observations)
    return observations.assign(**own), Tree(points, observations.row, period)


def _add_estimates(
    layer: Layer,
    search: Callable[[Integers], Iterator[tuple[Integers, Neighbours]]],
    observations: Observations,
    estimate: Estimator,
    batch: Integers,
) -> None:
    for tiles, near in search(batch):
        increment, explained, dfs = estimate(near, observations)
        sigma = np.nan_to_num(layer.extra("background_error", tiles))
        layer.add(tiles, np.ascontiguousarray(sigma * increment[:, None]))
        if layer.diagnosed:
            layer.record(tiles, near.counts(), dfs)
            if explained is not None:
                layer.reduce_error(tiles, explained[:, None])
