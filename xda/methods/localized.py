"""Ensemble methods that solve for each column with the observations near it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from xda import lengths
from xda.arrays import Floats, Integers
from xda.covariance.tapers import Taper, check_taper, taper_weights
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.ensemble import LocalProblem
from xda.kernels.lanes import lane_count
from xda.kernels.products import apply_own
from xda.kernels.tiles import grid_tiles, scattered_tiles
from xda.methods.block import Block, Evidence, Layer
from xda.methods.ensemble import ROWS_AT_ONCE, EnsembleMethod, Increments
from xda.methods.options import AUTO, check_count, is_auto
from xda.methods.stride import Transforms, coarse_transforms
from xda.methods.sweep import neighbourhoods, sweep
from xda.observations.innovations import Innovations


@dataclass(frozen=True, kw_only=True)
class LocalizedMethod(EnsembleMethod):
    """The options of localization.

    radius: where the weight reaches zero. "auto" estimates it; None means no localization.
    taper: "gaspari_cohn", "gaussian", "boxcar", or a function of distance / radius.
    max_obs: each column takes at most so many nearest observations.
    stride: solve at every so many points, and interpolate the transforms. An approximation.
    """

    radius: lengths.Length | None = AUTO
    taper: Taper = "gaspari_cohn"
    max_obs: int | None = None
    stride: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius is not None and not is_auto(self.radius):
            lengths.horizontal(self.radius, "radius")
        check_taper(self.taper)
        check_count(self.stride, "stride")
        if self.max_obs is not None:
            check_count(self.max_obs, "max_obs")
        if self.stride > 1 and not self._is_local:
            raise XdaError("stride needs localization. Give a radius, or leave stride out.")

    @property
    def _is_local(self) -> bool:
        return self.radius is not None or self.max_obs is not None

    def _reach(self, space: Space) -> float:
        if self.radius is None:
            return np.inf
        return lengths.horizontal(self.radius, "radius", space.has_length_units)

    def _check(self, count: int, space: Space) -> None:
        self._reach(space)

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        if not self._is_local:
            return super()._prepare(found, evidence, space)
        S, D = self._scaled(found)
        each = {"anomalies": S, "strength": np.einsum("om,om->o", S, S), "innovation": D}
        if D.ndim == 2:  # the solver needs the innovations' size, to know when to stop
            each |= {"innovation": np.abs(D).max(axis=1), "targets": D}
        return replace(evidence, each=each)

    def _select(self, evidence: Evidence, points: Floats, space: Space) -> Evidence:
        return evidence.around(points, self._reach(space), self.max_obs)

    def _update(self, block: Block, evidence: Evidence) -> None:
        if not len(evidence.rank):
            super()._update(block, evidence)
            return
        for layer in block.layers():
            self._update_layer(block, layer, evidence)

    def _update_layer(self, block: Block, layer: Layer, evidence: Evidence) -> None:
        if block.lattice is not None:
            self._update_by_stride(block, layer, evidence)
            return
        tiles = grid_tiles(block.points, block.shape, lane_count(block.workload.dtype))
        left = self._solve(block, layer, evidence, tiles, block.workload.dtype)
        if left.size:
            tiles = scattered_tiles(block.points, np.sort(left), lane_count(np.float64))
            self._solve(block, layer, evidence, tiles, np.float64)

    def _solve(
        self, block: Block, layer: Layer, evidence: Evidence, tiles: Integers, dtype: DTypeLike
    ) -> Integers:
        """Update the tiles, and return the columns that float32 would not get right."""
        left: list[Integers] = [np.arange(0)]
        evidence, load = evidence.astype(dtype), block.workload.rows
        by_transform = load > 1.25 * block.members
        parts = list(layer.split(ROWS_AT_ONCE)) if by_transform else [layer]

        def work(batch: Integers) -> None:
            for tiles, problem in self._problems(block, layer, evidence, batch, dtype):
                if not (len(problem.weights) or self._changes_unobserved()):
                    continue
                deferred = (tiles >= 0) & problem.needs_float64()
                left.append(tiles[deferred])
                tiles = np.where(deferred, -1, tiles)
                increments: Increments = partial(problem.increments, wanted=tiles >= 0, load=load)
                if by_transform:
                    increments = partial(apply_own, problem.transforms(tiles >= 0))
                self._apply(parts, tiles, dtype, increments)
                self._diagnose(layer, tiles, problem)

        rows = block.members if by_transform else layer.rows
        sweep(tiles, rows * block.members, block.threads, work)
        return np.concatenate(left)

    def _problems(
        self, block: Block, layer: Layer, evidence: Evidence, batch: Integers, dtype: DTypeLike
    ) -> Iterator[tuple[Integers, LocalProblem]]:
        reach = self._reach(block.space)
        for tiles, near in neighbourhoods(evidence.tree, block.points, batch, reach, self.max_obs):
            if self.radius is None:
                weights = (near.distance < np.inf).astype(dtype)
            else:
                weights = taper_weights(self.taper, near.distance, reach).astype(dtype, copy=False)
            each = evidence.each
            tables = each["anomalies"], each["strength"], each["innovation"], each.get("targets")
            yield tiles, LocalProblem(near, weights, *tables)

    def _diagnose(self, layer: Layer, tiles: Integers, problem: LocalProblem) -> None:
        if layer.diagnosed:
            layer.record(tiles, problem.count, problem.freedom(tiles >= 0))

    def _update_by_stride(self, block: Block, layer: Layer, evidence: Evidence) -> None:
        exact, dtype = self._with(stride=1, inflation=1.0), block.workload.dtype
        evidence_here = evidence.astype(dtype)

        def solve_nodes(coarse: Block) -> None:
            exact._update_layer(coarse, replace(next(coarse.layers()), place=layer.place), evidence)

        def work(transforms: Transforms, batch: Integers) -> None:
            for tiles, problem in self._problems(block, layer, evidence_here, batch, dtype):
                own = transforms.at(tiles, problem.count > 0)
                self._apply(parts, tiles, dtype, partial(apply_own, own))
                self._diagnose(layer, tiles, problem)

        parts = list(layer.split(ROWS_AT_ONCE))
        for stripe, transforms in coarse_transforms(block, solve_nodes):
            sweep(stripe, block.members**2, block.threads, partial(work, transforms))
