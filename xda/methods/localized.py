"""Ensemble methods that solve for each column with the observations near it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xda.arrays import Array, Floats, Integers
from xda.covariance.observation_errors import ObservationErrors
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.ensemble import LocalProblem
from xda.kernels.lanes import lane_count
from xda.kernels.products import apply_own
from xda.kernels.search import Neighbours
from xda.kernels.sweep import neighbourhoods, sweep
from xda.kernels.tiles import grid_tiles, scattered_tiles
from xda.methods.block import Block, Evidence, Layer
from xda.methods.ensemble import ROWS_AT_ONCE, Increments
from xda.methods.localization import SEPARATIONS, Localization
from xda.methods.stride import Transforms, coarse_transforms
from xda.observations.innovations import Innovations
from xda.options import check_count

_SOLVER_TABLES = ("anomalies", "strength", "innovation", "targets")


def solver_tables(S: Floats, D: Floats) -> dict[str, Array]:
    """What a `LocalProblem` needs of each observation."""
    tables = {"anomalies": S, "strength": np.einsum("om,om->o", S, S), "innovation": D}
    if D.ndim == 2:  # the solver needs the innovations' size, to know when to stop
        tables |= {"innovation": np.abs(D).max(axis=1), "targets": D}
    return tables


def local_problem(near: Neighbours, weights: Floats, tables: Mapping[str, Array]) -> LocalProblem:
    S, strength, innovation = (tables[key] for key in _SOLVER_TABLES[:3])
    return LocalProblem(near, weights, S, strength, innovation, tables.get("targets"))


@dataclass(frozen=True, kw_only=True)
class LocalizedMethod(Localization):
    """With R localization, unless a subclass poses another `_problem`.

    stride: solve at every so many points, and interpolate the transforms. An approximation.
    """

    stride: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.stride, "stride")
        if self.stride > 1 and (self.radius is None or isinstance(self.radius, xr.DataArray)):
            raise XdaError("stride needs a radius that is a number. Give one, or leave stride out.")
        if self.obs_correlation is not None and self._is_local and not self._tapers_covariance:
            raise XdaError(
                f"{self.name} weighs each observation on its own at each column, so it cannot use "
                'obs_correlation. Use radius=None, or enkf or denkf with localization="B"; or thin '
                "the observations until their errors are independent."
            )

    @property
    def _tapers_covariance(self) -> bool:
        """Whether one solve among all observations comes before the columns' work."""
        return False

    @property
    def _allows_float32(self) -> bool:
        """Only `LocalProblem` itself knows when float32 is not enough."""
        return True

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        if not self._is_local:
            return super()._prepare(found, evidence, space)
        tables = solver_tables(*self._scaled(found, ObservationErrors(found.error)))
        return replace(evidence, each=tables | self._places(found, space))

    def _problem(self, near: Neighbours, weights: Floats, evidence: Evidence) -> LocalProblem:
        return local_problem(near, weights, evidence.each)

    def _select(self, evidence: Evidence, points: Floats, space: Space) -> Evidence:
        # Each layer has its own nearest observations, which may lie farther off than the column's.
        most = None if self._scales() or self.influence else self.max_obs
        return evidence.around(points, self._reach(space), most)

    def _update(self, block: Block, evidence: Evidence) -> None:
        if not len(evidence.rank):
            super()._update(block, evidence)
            return
        for layer in block.layers((*SEPARATIONS, "radius"), apart=bool(self.influence)):
            relevant = self._relevant(evidence, layer)
            if not len(relevant.rank):
                self._update_alike(block, layer, {})
            elif block.lattice is None:
                self._update_layer(block, layer, relevant)
            else:
                self._update_by_stride(block, layer, relevant)

    def _load(self, block: Block) -> int:
        """The rows that a layer would have if the block held whole columns of everything."""
        rows, variables = block.workload.rows, block.workload.variables
        rows = variables * block.workload.times if self.vertical_radius else rows
        rows //= block.workload.times if self.time_radius else 1
        return max(rows // variables if self.influence else rows, 1)

    def _precision(self, block: Block) -> DTypeLike:
        return block.workload.dtype if self._allows_float32 else np.float64

    def _update_layer(self, block: Block, layer: Layer, evidence: Evidence) -> None:
        load = self._load(block)
        by_transform = load > 1.25 * block.members
        parts = list(layer.split(ROWS_AT_ONCE)) if by_transform else [layer]

        def update(tiles: Integers, problem: LocalProblem) -> None:
            increments: Increments = partial(problem.increments, wanted=tiles >= 0, load=load)
            if by_transform:
                increments = partial(apply_own, problem.transforms(tiles >= 0))
            self._apply(parts, tiles, problem.weights.dtype, increments)
            _diagnose(layer, tiles, problem)

        self._solve(block, layer, evidence, block.members if by_transform else layer.rows, update)

    def _solve(
        self,
        block: Block,
        layer: Layer,
        evidence: Evidence,
        rows: int,
        use: Callable[[Integers, LocalProblem], None],
    ) -> None:
        """Hand every column's problem to `use`, in float32 where that gets it right."""
        dtype = self._precision(block)
        left: list[Integers] = [np.arange(0)]

        def work(own: Evidence, batch: Integers) -> None:
            for tiles, problem in self._problems(block, layer, own, batch):
                if len(problem.weights) or self._changes_unobserved():
                    deferred = (tiles >= 0) & problem.needs_float64()
                    left.append(tiles[deferred])
                    use(np.where(deferred, -1, tiles), problem)

        sizes = rows * block.members, block.threads
        tiles = grid_tiles(block.points, block.shape, lane_count(dtype))
        sweep(tiles, *sizes, partial(work, _in_precision(evidence, dtype)))
        if (columns := np.concatenate(left)).size:
            tiles = scattered_tiles(block.points, np.sort(columns), lane_count(np.float64))
            sweep(tiles, *sizes, partial(work, evidence))

    def _problems(
        self, block: Block, layer: Layer, evidence: Evidence, batch: Integers
    ) -> Iterator[tuple[Integers, LocalProblem]]:
        reach, each = self._reach(block.space), evidence.each
        for tiles, near in neighbourhoods(evidence.tree, block.points, batch, reach, self.max_obs):
            source = {
                key: each[key][near.index, None] for key in (*SEPARATIONS, "reach") if key in each
            }
            weights = self._weights(near.distance, source, layer.sites(tiles, near), block.space)
            yield (
                tiles,
                self._problem(near, weights.astype(each["anomalies"].dtype, copy=False), evidence),
            )

    def _update_by_stride(self, block: Block, layer: Layer, evidence: Evidence) -> None:
        if any(place.size > 1 for place in layer.place.values()):
            raise XdaError("stride cannot localize on levels that differ by column. Leave it out.")
        dtype = self._precision(block)
        here, parts = _in_precision(evidence, dtype), list(layer.split(ROWS_AT_ONCE))

        def solve_nodes(points: Floats) -> Floats:
            solved = np.zeros((len(points), block.members, block.members), dtype)

            def keep(tiles: Integers, problem: LocalProblem) -> None:
                tile, lane = np.nonzero(tiles >= 0)
                solved[tiles[tile, lane]] = problem.transforms(tiles >= 0)[tile, :, :, lane]

            coarse = replace(block, points=points, shape=(len(points),))
            self._solve(coarse, layer, evidence, block.members, keep)
            return solved

        def work(transforms: Transforms, batch: Integers) -> None:
            for tiles, problem in self._problems(block, layer, here, batch):
                own = transforms.at(tiles, problem.count > 0)
                self._apply(parts, tiles, dtype, partial(apply_own, own))
                _diagnose(layer, tiles, problem)

        for stripe, transforms in coarse_transforms(block, dtype, solve_nodes):
            sweep(stripe, block.members**2, block.threads, partial(work, transforms))


def _in_precision(evidence: Evidence, dtype: DTypeLike) -> Evidence:
    if dtype == np.float64:
        return evidence
    # Columns near observations that need the limit are left to float64.
    keys = [key for key in _SOLVER_TABLES if key in evidence.each]
    tables = {key: np.clip(evidence.each[key], -1e15, 1e15).astype(dtype) for key in keys}
    return replace(evidence, each={**evidence.each, **tables})


def _diagnose(layer: Layer, tiles: Integers, problem: LocalProblem) -> None:
    if layer.diagnosed:
        layer.record(tiles, problem.count, problem.freedom(tiles >= 0))
