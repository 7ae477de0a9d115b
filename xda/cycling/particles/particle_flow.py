"""The particle flow as a method of `invert` and of `cycle`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.arrays import Floats, Integers
from xda.cycling.base import Filter, Memory
from xda.cycling.ienks import finite_residuals
from xda.cycling.inversion import problem as inverse
from xda.cycling.inversion.methods import Iterative
from xda.cycling.particles.bootstrap import with_model_error
from xda.cycling.particles.flow import flow
from xda.cycling.problem import Problem
from xda.cycling.steps import Report, Step
from xda.errors import XdaError
from xda.observations.quality import chosen_checks
from xda.options import check_number


@dataclass(frozen=True, kw_only=True)
class ParticleFlow(Filter, Iterative):
    """Moves equally weighted members onto the posterior of a Gaussian prior and a nonlinear H.

    The prior has the ensemble's mean and covariance, as in Hu and van Leeuwen (2021).

    inflation: in a cycle, multiplies the forecast's anomalies.
    """

    name: ClassVar[str] = "particle_flow"
    _on_vectors: ClassVar[bool] = False  # `invert` takes transforms; `_start` refuses them

    max_iterations: int = 50
    inflation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.inflation, "inflation", "the factor on anomalies")

    def _solve(self, problem: inverse.Problem) -> inverse.Solution:
        return flow(problem, self.max_iterations, self.tolerance)

    def _start(self, problem: Problem) -> Memory:
        if self.transforms or "superob" in chosen_checks(self.qc):
            raise XdaError("In a cycle, particle_flow has no transforms or superobbing. Omit them.")
        problem.model_error  # noqa: B018  (building it checks it)
        return {"members": problem.space.vectors(problem.initial)}

    def _forecast(self, problem: Problem, memory: Memory, step: Step) -> Memory:
        x = problem.model.advance(memory["members"], step)
        return {"members": with_model_error(problem, step, x)}

    def _analyse(self, problem: Problem, memory: Memory, step: Step) -> tuple[Memory, Report]:
        x = memory["members"]
        if len(step.rows):
            x = problem.space.bound(x + (self.inflation - 1) * (x - x.mean(axis=0)))
        batch = problem.observations(step, x)
        if not len(batch):
            return {"members": x}, problem.report(step, x, x, batch)

        def residuals(X: Floats, members: Integers) -> Floats:
            return finite_residuals(batch, problem.space.bound(X.T))

        members, random = np.arange(len(x)), problem.random(step)
        solution = self._solve(
            inverse.Problem(x.T, residuals(x.T, members), residuals, members, random)
        )
        solution.history.check(self.name, f" at time {step.time}")
        analysis, figures = problem.space.bound(solution.X.T.copy()), solution.history.figures()
        return {"members": analysis}, problem.report(step, x, analysis, batch, figures=figures)
