"""The stochastic ensemble Kalman filter."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from xda.arrays import Floats, Integers
from xda.covariance import factorization
from xda.covariance.tapers import taper_weights
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.dense import one_blas_thread
from xda.kernels.distance import distances
from xda.kernels.lanes import lane_count
from xda.kernels.products import project
from xda.kernels.tiles import grid_tiles
from xda.methods.block import Block, Evidence, Layer
from xda.methods.localized import LocalizedMethod
from xda.methods.options import check_choice
from xda.methods.sweep import sweep
from xda.observations.innovations import Innovations


@dataclass(frozen=True, kw_only=True)
class EnKF(LocalizedMethod):
    """Each member gets the Kalman update for its own perturbed observations (Burgers et al. 1998).

    The perturbations are centred, and depend on `seed` and the observation's row alone.

    localization: "R" tapers 1 / error² for each column. "B" tapers P Hᵀ and H P Hᵀ, and solves
        for all observations at once.
    """

    name: ClassVar[str] = "enkf"

    localization: str = "R"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.localization, "localization", ("R", "B"))
        if self.localization == "B" and (self.max_obs or self.stride > 1):
            raise XdaError('max_obs and stride need localization="R". Leave them out, or use that.')

    def _member_innovations(self, found: Innovations) -> Floats:
        shape = (int(found.row.max()) + 1, found.background.shape[1])
        noise = np.random.default_rng(self.seed).standard_normal(shape)[found.row]
        noise -= noise.mean(axis=1, keepdims=True)
        return found.value[:, None] + found.error[:, None] * noise - found.background

    @property
    def _tapers_covariance(self) -> bool:
        return self.localization == "B" and self._is_local

    def _check(self, count: int, space: Space) -> None:
        super()._check(count, space)
        if self._tapers_covariance:
            factorization.check_dense(count, 'localization="B"', 'Use localization="R".')

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        evidence = super()._prepare(found, evidence, space)
        if not self._tapers_covariance:
            return evidence
        S, reach = evidence.each["anomalies"], self._reach(space)

        def rows(part: slice) -> Floats:
            apart = distances(found.points[part], found.points, evidence.period)
            with one_blas_thread():
                covariance = taper_weights(self.taper, apart, reach) * (S[part] @ S.T)
            covariance[np.arange(len(apart)), np.arange(len(S))[part]] += 1
            return covariance  # type: ignore[no-any-return]

        solution = factorization.solve(
            factorization.cholesky(len(S), rows), evidence.each["targets"]
        )
        return replace(evidence, each={**evidence.each, "targets": solution})

    def _update_layer(self, block: Block, layer: Layer, evidence: Evidence) -> None:
        if not self._tapers_covariance:
            super()._update_layer(block, layer, evidence)
            return
        S, solution = evidence.each["anomalies"], evidence.each["targets"]

        def work(batch: Integers) -> None:
            for tiles, problem in self._problems(block, layer, evidence, batch, np.float64):
                increments = partial(project, problem.near, problem.weights, solution, S)
                self._apply([layer], tiles, np.float64, increments)
                self._diagnose(layer, tiles, problem)

        tiles = grid_tiles(block.points, block.shape, lane_count(np.float64))
        sweep(tiles, layer.rows * block.members, block.threads, work)
