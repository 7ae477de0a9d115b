"""Optimal interpolation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xda import lengths
from xda.arrays import Floats, Integers
from xda.covariance import factorization
from xda.covariance.correlations import Correlation, Curve
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels import gains
from xda.kernels.distance import distances
from xda.kernels.products import weighted_sums
from xda.kernels.search import Neighbours
from xda.kernels.tiles import grid_tiles
from xda.methods.base import Method
from xda.methods.block import Block, Evidence, Layer
from xda.methods.options import AUTO, FieldOption, check_count, check_field, check_number, is_auto
from xda.methods.sweep import neighbourhoods, sweep
from xda.observations.innovations import Innovations

_MOST_LOCAL = 2000


@dataclass(frozen=True, kw_only=True)
class OI(Method):
    """increment = B Hᵀ (H B Hᵀ + R)⁻¹ innovations, with B = D^½ C D^½ (Gandin 1963).

    length_scale, correlation: C is this function of r = distance / length_scale.
    smoothness: ν of the "matern" correlation.
    background_error: the standard deviation D^½; a number or a field, or one for each variable.
    max_obs: each point takes so many nearest observations. None takes all: the exact BLUE.
    """

    name: ClassVar[str] = "oi"

    length_scale: lengths.Length = AUTO
    background_error: FieldOption = AUTO
    correlation: str | Curve = "gaussian"
    smoothness: float = 1.5
    max_obs: int | None = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_auto(self.length_scale):
            lengths.horizontal(self.length_scale, "length_scale")
        check_field(self.background_error, "background_error", "a standard deviation")
        check_number(self.smoothness, "smoothness")
        Correlation(self.correlation)
        if self.max_obs is not None:
            check_count(self.max_obs, "max_obs")

    def _fields(self) -> Mapping[str, FieldOption]:
        return {"background_error": self.background_error}

    def _fields_at_observations(self) -> Sequence[str]:
        return ["background_error"]

    def _correlate(self, distance: Floats, space: Space) -> Floats:
        scale = lengths.horizontal(self.length_scale, "length_scale", space.has_length_units)
        return Correlation(self.correlation, self.smoothness)(distance / scale)

    def _takes_all(self, count: int) -> bool:
        return self.max_obs is None or count <= self.max_obs

    def _check(self, count: int, space: Space) -> None:
        self._correlate(np.zeros(1), space)
        if self._takes_all(count):
            advice = "Use max_obs=50 or so, which solves for the nearest at each point."
            factorization.check_dense(count, f"oi with max_obs={self.max_obs}", advice)
        elif self.max_obs and self.max_obs > _MOST_LOCAL:
            raise XdaError(
                f"max_obs={self.max_obs} would factorize a matrix of that size at every point; the "
                f"limit is {_MOST_LOCAL}. Use fewer, or max_obs=None for one solve of all."
            )

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        sigma, noise = found.extras["background_error"], found.error**2
        innovations = found.value[:, None] - found.background
        each = {"innovations": innovations, "sigma": sigma, "noise": noise}
        if not self._takes_all(len(found)):
            return replace(evidence, each=each)

        def rows(part: slice) -> Floats:
            apart = distances(evidence.points[part], evidence.points, evidence.period)
            covariance = sigma[part, None] * self._correlate(apart, space) * sigma
            covariance[np.arange(len(apart)), np.arange(len(found))[part]] += noise[part]
            return covariance

        factor = factorization.cholesky(len(found), rows)
        each["solution"] = sigma[:, None] * factorization.solve(factor, innovations)
        shared = {"factor": factor} if evidence.diagnosed else {}
        if evidence.diagnosed:
            shared["dfs"] = np.array(len(found) - factorization.inverse_diagonal(factor) @ noise)
        return replace(evidence, each=each, shared=shared)

    def _select(self, evidence: Evidence, points: Floats, space: Space) -> Evidence:
        if "solution" in evidence.each:
            return evidence
        return evidence.around(points, np.inf, self.max_obs)

    def _update(self, block: Block, evidence: Evidence) -> None:
        (layer,) = block.layers()
        for each in block.fields:
            if each.diagnosis is not None:
                each.diagnosis.error[:] = each.extras["background_error"]
        tree, solve = evidence.tree, self._exact if "solution" in evidence.each else self._local

        def interpolate(batch: Integers) -> None:
            for tiles, near in neighbourhoods(tree, block.points, batch, np.inf, self.max_obs):
                increment, explained, freedom = solve(near, evidence, block.space, layer.diagnosed)
                sigma = np.nan_to_num(layer.extra("background_error", tiles))
                layer.add(tiles, np.ascontiguousarray(sigma * increment[:, None]))
                if layer.diagnosed:
                    layer.record(tiles, near.counts(), freedom)
                    _reduce_error(layer, tiles, explained)

        if len(evidence.rank):
            tiles = grid_tiles(block.points, block.shape, 8)
            sweep(tiles, layer.rows * block.members, block.threads, interpolate)

    def _local(
        self, near: Neighbours, evidence: Evidence, space: Space, diagnose: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Per unit of background error: the increment, the variance explained, and the DFS."""
        users, each = gains.users_of(near), evidence.each
        among = gains.pair_distances(near, users, evidence.tree.points, evidence.period)
        gain = np.array(self._correlate(near.distance, space))
        problem = self._correlate(among, space), each["sigma"], each["noise"]
        explained, freedom = gains.solve_gains(near, users, *problem, diagnose, gain)
        if not np.isfinite(explained).all():
            raise XdaError(factorization.NOT_POSITIVE)
        return weighted_sums(near, gain, each["innovations"]), explained, freedom

    def _exact(
        self, near: Neighbours, evidence: Evidence, space: Space, diagnose: bool
    ) -> tuple[Floats, Floats, Floats]:
        correlation = self._correlate(near.distance, space)
        increment = weighted_sums(near, correlation, evidence.each["solution"])
        if not diagnose:
            return increment, np.empty(0), np.empty(0)
        by_tile = correlation.reshape(near.tiles, -1, 8) * evidence.each["sigma"][:, None]
        whitened = factorization.whiten(evidence.shared["factor"], np.hstack(list(by_tile)))
        return increment, (whitened**2).sum(axis=0).reshape(-1, 8), evidence.shared["dfs"]


def _reduce_error(layer: Layer, tiles: Integers, explained: Floats) -> None:
    remaining = np.sqrt(np.maximum(1 - explained[tiles >= 0], 0))
    for each, rows in layer.parts:
        assert each.diagnosis is not None
        each.diagnosis.error[rows[:, None], tiles[tiles >= 0]] *= remaining
