"""The iterative ensemble Kalman smoother."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xda.arrays import Floats, Integers
from xda.covariance.inflation import Inflation
from xda.covariance.observation_errors import ObservationErrors
from xda.errors import XdaError
from xda.methods.ies import IES
from xda.methods.in_time import Memory, Problem, Report, Step, TimeMethod
from xda.methods.inverse import InverseProblem, LocalUpdate, finite_residuals
from xda.methods.misfit import Misfit
from xda.options import check_count
from xda.solvers.gauss_newton import History


@dataclass(frozen=True, kw_only=True)
class IEnKS(TimeMethod, IES):
    """Gauss-Newton on the ensemble at the start of a sliding window (Bocquet and Sakov 2014).

    Each observation is used once, when it enters the window. The analysis is the model's run from
    the window's start, so the model is taken as perfect. The members are inflated, rotated and
    relaxed at that start.

    Parameters
    ----------
    lag : int
        The window's length, in forecasts.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> initial = xr.Dataset({"u": ("member", [-1.0, 0, 1])}, {"time": 0})
    >>> obs = pd.DataFrame({"time": [1, 2], "u": 3.0, "u_error": 1.0})
    >>> model = lambda state, t0, t1: state
    >>> result = xda.cycle(model, initial, obs, xda.IEnKS(lag=2))
    >>> result["analysis"]["u"].mean("member").values.round(3)
    array([1.5, 2. ])
    """

    name: ClassVar[str] = "ienks"
    _uses: ClassVar[tuple[str, ...]] = ("cycle",)
    _ensemble: ClassVar[bool] = True
    _perturbed: ClassVar[bool] = False

    lag: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.lag, "lag")
        if self.model_error is not None:
            raise XdaError("ienks takes the model as perfect. Use inflation, not model_error.")
        for option in self._unknowns():
            raise XdaError(f"ienks cannot estimate its {option}. Give one, or None.")

    def _start(self, problem: Problem) -> Memory:
        self._localization._reach(problem.vector.placed.space)
        return {"start": problem.vector.vectors(problem.initial)}

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        (step,), start = steps, memory["start"]
        window = problem.steps[max(step.index + 1 - self.lag, 0) : step.index + 1]
        inflation = problem.inflation(
            step, lambda: (_run(problem, window, memory["start"])[-1], None)
        )
        if len(step.rows):
            mixed = start.copy()
            inflation.mix(mixed, transposed=True)
            start = inflation.widened_members(problem.vector, mixed)
        before = after = _run(problem, window, start)
        misfit, figures = problem.misfit(step, before[-1]), {}
        if len(misfit):
            after, history = self._iterate(problem, window, before, misfit, inflation)
            history.check(self.name, f" at time {step.time}")
            figures = history.figures()
        report = problem.report(step, before[-1], after[-1], misfit, figures=figures)
        return {"start": after[len(window) == self.lag]}, [report]

    def _iterate(
        self,
        problem: Problem,
        window: Sequence[Step],
        prior: list[Floats],
        misfit: Misfit,
        inflation: Inflation,
    ) -> tuple[list[Floats], History]:
        last, local = (prior[0].T, prior), None  # the result is mostly the latest that was run
        if self._localization._is_local:
            local = LocalUpdate(self, problem.vector, misfit.used)
            misfit = replace(misfit, R=ObservationErrors(misfit.R.error))

        def run(X: Floats) -> list[Floats]:
            nonlocal last
            if not np.array_equal(X, last[0]):
                last = X, _run(problem, window, problem.vector.bound(X.T))
            return last[1]

        def residuals(X: Floats, members: Integers) -> Floats:
            return finite_residuals(misfit, run(X)[-1])

        X, members, random = prior[0].T, np.arange(len(prior[0])), problem.random(window[-1])
        posterior = self._solve(
            InverseProblem(X, residuals(X, members), residuals, members, random, local)
        )
        relaxed = replace(inflation, rotate=False).relaxed(prior[0], posterior.X.T)
        return run(relaxed.T), posterior.history


def _run(problem: Problem, window: Sequence[Step], x: Floats) -> list[Floats]:
    """The ensemble at the window's start, after its first forecast, and at its end."""
    states = [x, x := problem.model.advance(x, window[0])]
    for step in window[1:]:
        x = problem.model.advance(x, step)
    return [*states, x]
