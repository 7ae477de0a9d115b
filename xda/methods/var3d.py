"""Three-dimensional variational analysis."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.covariance.analytic import AnalyticCovariance, negligible_correlation
from xda.covariance.linearization import Fit, gauss_newton
from xda.covariance.observation_errors import ObservationErrors
from xda.covariance.panels import PanelMatrix
from xda.covariance.solver import PRECISION, Solution, solve_innovations
from xda.grids.space import Space
from xda.kernels.dense import one_blas_thread
from xda.methods.block import Evidence
from xda.methods.dual import DualMethod
from xda.observations.innovations import Innovations
from xda.observations.pointwise import PointOperators
from xda.options import check_count


@dataclass(frozen=True, kw_only=True)
class Var3D(DualMethod):
    """The minimum of ½ δxᵀ B⁻¹ δx + ½ (y − H(x + δx))ᵀ R⁻¹ (y − H(x + δx)).

    It is found in observation space (Courtier 1997), which needs no inverse or root of B.

    outer_loops: how often, at most, nonlinear operators are linearized anew.
    """

    name: ClassVar[str] = "3dvar"
    _iterative: ClassVar[bool] = True

    outer_loops: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.outer_loops, "outer_loops")

    @property
    def _joint(self) -> bool:
        return bool(self.operators)

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        found, evidence, G, B, R = self._posed(found, evidence, space)
        reach = B.reach(negligible_correlation(found.variance, R))
        if (operators := PointOperators(self.operators or {}, found)).variables:
            return self._by_outer_loops(operators, evidence, B, R, reach)
        D = found.value[:, None] - found.background
        solution = solve_innovations(partial(B.entries, G), R, D, B.points, B.period, reach)
        evidence = self._solved(evidence, G, solution, R, reach)
        return replace(evidence, shared={**evidence.shared, **solution.report})

    def _by_outer_loops(
        self,
        operators: PointOperators,
        evidence: Evidence,
        B: AnalyticCovariance,
        R: ObservationErrors,
        reach: float,
    ) -> Evidence:
        """Each member alone. The history and the diagnosis are those of the first."""
        found = operators.found
        negligible = negligible_correlation(found.variance, R)
        correlate = PanelMatrix(B.correlations, B.points, B.period, reach, negligible)

        def solve(G: Floats, D: Floats) -> Solution:
            problem = partial(B.entries, G), R, D, B.points, B.period, reach
            return solve_innovations(*problem, tolerance=PRECISION / 20)

        def fit(member: int) -> Fit:
            observe = operators.about(member)
            # The operator gives the change; the background's H stays the pipeline's own.
            target = found.value - found.background[:, member] + observe(np.zeros(operators.shape))
            return gauss_newton(
                lambda shift: target - observe(shift),
                correlate,
                R.whiten,
                solve,
                operators.shape,
                self.outer_loops,
            )

        with one_blas_thread():
            first = fit(0)
            others = [fit(member).control for member in range(1, found.background.shape[1])]
        evidence = self._solved(evidence, first.sensitivity, first.solution, R, reach)
        each = {**evidence.each, "control": np.stack([first.control, *others], axis=2)}
        return replace(evidence, each=each, shared={**evidence.shared, **first.solution.report})
