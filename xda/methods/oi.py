"""Optimal interpolation."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.covariance import factorization
from xda.covariance.observation_errors import observation_errors
from xda.covariance.solver import solve_innovations
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels import gains
from xda.kernels.products import weighted_sums
from xda.kernels.search import Neighbours
from xda.methods.block import Evidence
from xda.methods.dual import DualMethod, Estimate
from xda.observations.innovations import Innovations
from xda.options import check_count

_MOST_LOCAL = 2000


@dataclass(frozen=True, kw_only=True)
class OI(DualMethod):
    """increment = B Hᵀ (H B Hᵀ + R)⁻¹ innovations, with B = D^½ C D^½ (Gandin 1963).

    max_obs: each point takes so many nearest observations. None takes all: the exact BLUE.
    """

    name: ClassVar[str] = "oi"

    max_obs: int | None = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_obs is None:
            return
        check_count(self.max_obs, "max_obs")
        if self.obs_correlation is not None:
            raise XdaError(
                f"obs_correlation needs one solve of all observations, but oi takes the "
                f'{self.max_obs} nearest at each point. Use max_obs=None, or method="3dvar".'
            )

    def _takes_all(self, count: int) -> bool:
        return self.max_obs is None or count <= self.max_obs

    def _most_nearest(self) -> int | None:
        return self.max_obs

    def _check(self, count: int, space: Space) -> None:
        super()._check(count, space)
        if self._takes_all(count):
            advice = 'Use method="3dvar", which gives the same by iteration, or max_obs=50 or so.'
            factorization.check_dense(count, f"oi with max_obs={self.max_obs}", advice)
        elif self.max_obs and self.max_obs > _MOST_LOCAL:
            raise XdaError(
                f"max_obs={self.max_obs} would factorize a matrix of that size at every point; the "
                f"limit is {_MOST_LOCAL}. Use fewer, or max_obs=None for one solve of all."
            )

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        found, evidence = self._placed(found, evidence, space)
        G, evidence = self._linearized(found, evidence, space)
        D = found.value[:, None] - found.background
        if not self._takes_all(len(found)):
            each = {**evidence.each, "innovations": D, "G": G, "noise": found.error**2}
            return replace(
                evidence, each=each, shared={**evidence.shared, "reach": np.array(np.inf)}
            )
        B, R = (
            self._covariance(evidence, space),
            observation_errors(self.obs_correlation, found, space),
        )
        solution = solve_innovations(
            partial(B.entries, G), R, D, B.points, B.period, np.inf, direct=True
        )
        return self._solved(evidence, G, solution, R, np.inf)

    def _select(self, evidence: Evidence, points: Floats, space: Space) -> Evidence:
        # Along further axes the nearest may lie at any horizontal distance.
        if "control" in evidence.each or self._axes(space):
            return evidence
        return evidence.around(points, np.inf, self.max_obs)

    def _estimate(
        self, near: Neighbours, evidence: Evidence, tables: dict[str, Floats], space: Space
    ) -> Estimate:
        if "control" in tables:
            return super()._estimate(near, evidence, tables, space)
        users, each = gains.users_of(near), evidence.each
        among = gains.pair_distances(near, users, evidence.tree.points, evidence.period)
        gain = np.array(self._correlate(near.distance, space))
        problem = self._correlate(among, space), tables["G"], each["noise"]
        explained, freedom = gains.solve_gains(near, users, *problem, evidence.diagnosed, gain)
        if not np.isfinite(explained).all():
            raise XdaError(factorization.NOT_POSITIVE)
        return weighted_sums(near, gain, each["innovations"]), explained, freedom
