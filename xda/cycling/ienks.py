"""The iterative ensemble Kalman smoother."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda import lengths
from xda.arrays import Floats, Integers
from xda.covariance.inflation import rotation
from xda.cycling.base import Memory, TimeMethod
from xda.cycling.batch import Batch
from xda.cycling.inversion import problem as inverse
from xda.cycling.inversion.localization import Localization
from xda.cycling.inversion.methods import IES
from xda.cycling.problem import Problem
from xda.cycling.steps import Report, Step
from xda.errors import XdaError
from xda.options import check_choice, check_count, check_number, is_auto


@dataclass(frozen=True, kw_only=True)
class IEnKS(TimeMethod, IES):
    """Gauss-Newton on the ensemble at the start of a sliding window (Bocquet and Sakov 2014).

    Each observation is used once, when it enters the window. The analysis is the model's run from
    the window's start, so the model is taken as perfect.

    lag: the window's length, in forecasts.
    inflation: multiplies the anomalies at the window's start, before each analysis.
    rotate: mix the members by a random rotation that keeps mean and covariance.
    """

    name: ClassVar[str] = "ienks"
    _perturbed: ClassVar[bool] = False

    lag: int = 1
    inflation: float = 1.0
    rotate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.lag, "lag")
        check_number(self.inflation, "inflation", "the factor on anomalies")
        check_choice(self.rotate, "rotate", (False, True))
        if self.model_error is not None:
            raise XdaError("ienks takes the model as perfect. Use inflation, not model_error.")
        if is_auto(self.radius):
            raise XdaError("ienks cannot estimate its radius. Give one, or None.")

    def _start(self, problem: Problem) -> Memory:
        if self.radius is not None:
            lengths.horizontal(self.radius, "radius", problem.space.geometry.has_length_units)
        return {"start": problem.space.vectors(problem.initial)}

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        (step,) = steps
        window = problem.steps[max(step.index + 1 - self.lag, 0) : step.index + 1]
        start = self._widened(problem, step, memory["start"]) if len(step.rows) else memory["start"]
        before = after = _run(problem, window, start)
        batch, figures = problem.observations(step, before[-1]), {}
        if len(batch):
            after, history = self._iterate(problem, window, before, batch)
            history.check(self.name, f" at time {step.time}")
            figures = history.figures()
        report = problem.report(step, before[-1], after[-1], batch, figures=figures)
        return {"start": after[len(window) == self.lag]}, [report]

    def _widened(self, problem: Problem, step: Step, x: Floats) -> Floats:
        anomalies = x - x.mean(axis=0)
        new = anomalies
        if self.rotate:
            new = rotation(len(x), int(problem.random(step).integers(2**63))) @ anomalies
        return problem.space.bound(x + (self.inflation * new - anomalies))

    def _iterate(
        self, problem: Problem, window: Sequence[Step], prior: list[Floats], batch: Batch
    ) -> tuple[list[Floats], inverse.History]:
        last = prior[0].T, prior  # the result is mostly the latest that was run

        def run(X: Floats) -> list[Floats]:
            nonlocal last
            if not np.array_equal(X, last[0]):
                last = X, _run(problem, window, problem.space.bound(X.T))
            return last[1]

        def residuals(X: Floats, members: Integers) -> Floats:
            return finite_residuals(batch, run(X)[-1])

        local = None
        if self.radius is not None:
            space = problem.space
            local = _OnVectors(batch.points, space.geometry, self.radius, self.taper, space.points)
        X, members, random = prior[0].T, np.arange(len(prior[0])), problem.random(window[-1])
        posed = inverse.Problem(X, residuals(X, members), residuals, members, random, local)
        solution = self._solve(posed)
        return run(solution.X), solution.history


def finite_residuals(batch: Batch, x: Floats) -> Floats:
    """(observation, member), in errors. A cycle cannot set members aside."""
    R: Floats = ((batch.observe(x) - batch.value) / batch.error).T
    if not np.isfinite(R).all():
        raise XdaError(
            f"An operator gave NaN or infinity while iterating at time {batch.operator.step.time}. "
            "Keep the state where it is defined, with bounds=."
        )
    return R


def _run(problem: Problem, window: Sequence[Step], x: Floats) -> list[Floats]:
    """The ensemble at the window's start, after its first forecast, and at its end."""
    states = [x, x := problem.model.advance(x, window[0])]
    for step in window[1:]:
        x = problem.model.advance(x, step)
    return [*states, x]


@dataclass(frozen=True)
class _OnVectors(Localization):
    sites: Floats  # (value, 3); NaN for a parameter

    def updated(self, X: Floats, members: Integers, S: Floats, D: Floats) -> Floats:
        """As in the pipeline, a parameter gets the mean of its updates at the observations."""
        placed, X = np.isfinite(self.sites).all(axis=1), X.copy()
        X[placed] = self.updated_at(self.sites[placed], X[placed][:, None], S, D)[:, 0]
        if not placed.all():
            X[~placed] = self.updated_at(self.points, X[~placed][None], S, D).mean(axis=0)
        return X
