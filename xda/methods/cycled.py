"""An analysis method between forecasts."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xda.arrays import Floats
from xda.covariance.roots import check_size
from xda.covariance.stated import Uncertainty, root_of
from xda.errors import XdaError, warn
from xda.kernels.dense import compressed
from xda.methods.base import Method
from xda.methods.families import AnalysisMethod, Weighted
from xda.methods.in_time import Filter, Memory, Problem, Report, Step
from xda.methods.letkf import weights_and_transform
from xda.methods.misfit import Misfit
from xda.options import AUTO, is_auto
from xda.solvers.gauss_newton import Linearization, gauss_newton
from xda.state.space import StateSpace

_MOST_ITERATIONS = 30
_LEAST_WEIGHT = 0.005  # of one analysis in a learned covariance


@dataclass(frozen=True, kw_only=True)
class Cycled(Filter):
    """Through the pipeline. The options that concern the whole run are copied from the method."""

    name: ClassVar[str] = ""  # each has that of its method
    _uses: ClassVar[tuple[str, ...]] = ()
    _any_members: ClassVar[bool] = True
    _on_vectors: ClassVar[bool] = False
    _needs_errors: ClassVar[bool] = False  # the pipeline asks, and may estimate them

    inner: AnalysisMethod

    @classmethod
    def of(cls, inner: AnalysisMethod, model_error: Any) -> Cycled:
        if inner.times != "separate":
            raise XdaError("times does not apply to cycle, which analyses one time after another.")
        shared = {
            name: getattr(inner, name)
            for name in ("obs_error", "variables", "operators", "window", "seed")
        }
        cycled = cls(inner=inner, model_error=model_error, **shared)
        object.__setattr__(cycled, "name", inner.name)
        return cycled

    @property
    def _shown(self) -> Method:
        return self.inner

    def _bounded(
        self, background: StateSpace, names: Iterable[Hashable]
    ) -> tuple[Cycled, dict[str, Any]]:
        inner, record = self.inner._bounded(background, names)
        return Cycled.of(inner, self.model_error), record

    def _start(self, problem: Problem) -> Memory:
        problem.pipeline.adopt(self.inner)
        return {"state": problem.initial}

    def _forecast(self, problem: Problem, memory: Memory, step: Step) -> Memory:
        return {"state": problem.pipeline.forecast(memory["state"], step)}

    def _analyse(self, problem: Problem, memory: Memory, step: Step) -> tuple[Memory, Report]:
        report = problem.pipeline.analyse(problem.pipeline.adopt(self.inner), memory["state"], step)
        return {"state": report.analysis}, report


def is_riccati(given: object) -> bool:
    return isinstance(given, str) and given == "riccati"


@dataclass(frozen=True, kw_only=True)
class VectorOI(Weighted, Filter):
    """OI with a covariance of the whole state vector, which needs no positions.

    The background_error "riccati" is the Kalman filter's steady state under model_error. "auto" is
    learned as the run goes, by expectation-maximization: each analysis moves B towards δx δxᵀ + A.
    """

    name: ClassVar[str] = "oi"
    _uses: ClassVar[tuple[str, ...]] = ()
    _reasons: ClassVar[Mapping[str, str]] = {
        "covariance": "its background_error is a whole covariance."
    }

    background_error: Uncertainty = AUTO

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_riccati(self.background_error) != (self.model_error is not None):
            raise XdaError(
                f'In {self.name}, background_error="riccati" and model_error go together: any '
                "other background_error includes the model's. Give both or neither."
            )

    def _start(self, problem: Problem) -> Memory:
        x = problem.vector.vectors(problem.initial)
        if is_auto(self.background_error):
            return {"mean": x, "root": np.zeros((len(x), 0))}
        self._root(problem)
        return {"mean": x}

    def _learned_root(self, problem: Problem, memory: Memory, step: Step) -> Floats:
        """A value that is observed for the first time starts with the size of its innovations."""
        x, L = memory["mean"], memory["root"]
        unseen = np.flatnonzero(~L.any(axis=1))
        if unseen.size and len(misfit := problem.misfit(step, x)):
            directions = np.eye(len(x))[:, unseen]
            strength = np.sum(misfit.along(x, directions) ** 2, axis=0)
            size = np.sqrt(
                max(np.mean(misfit(x) ** 2) - 1, 1)
                / np.where(strength > 0, np.maximum(strength, 0.1 * strength.max()), np.inf)
            )
            L = np.hstack([L, (directions * size)[:, size > 0]])
        return L  # type: ignore[no-any-return]

    def _root(self, problem: Problem) -> Floats:
        if is_riccati(self.background_error):
            return problem.once("riccati", lambda: _steady_root(problem, self.model_error))
        return problem.covariance(self.background_error, "background_error").factor

    def _forecast(self, problem: Problem, memory: Memory, step: Step) -> Memory:
        return {**memory, "mean": problem.model.advance(memory["mean"], step)}

    def _analyse(self, problem: Problem, memory: Memory, step: Step) -> tuple[Memory, Report]:
        x, is_learned = memory["mean"], "root" in memory
        L = self._learned_root(problem, memory, step) if is_learned else self._root(problem)
        misfit, mean, root, figures = problem.misfit(step, x, L), x, L, {}
        if len(misfit):
            S, d = misfit.along(x, L), misfit(x)
            figures["log_evidence"] = misfit.log_evidence(d, S)
            w, W = self._refined(misfit, x, L, weights_and_transform(S, d))
            mean, root = problem.vector.bound(x + L @ w), L @ W
        report = problem.report(step, x, mean, misfit, roots=(L, root), figures=figures)
        if not is_learned:
            return {"mean": mean}, report
        weight = max(2 / (step.index + 2 * len(x) + 4), _LEAST_WEIGHT)
        both = np.column_stack(
            [np.sqrt(1 - weight) * L, np.sqrt(weight) * root, np.sqrt(weight) * (mean - x)]
        )
        return {"mean": mean, "root": np.ascontiguousarray(compressed(both))}, report

    def _refined(
        self, misfit: Misfit, x: Floats, L: Floats, first: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats]:
        return first


@dataclass(frozen=True, kw_only=True)
class VectorVar3D(VectorOI):
    """Where H is not linear, Gauss-Newton steps go on to the minimum of the cost."""

    name: ClassVar[str] = "3dvar"

    def _refined(
        self, misfit: Misfit, x: Floats, L: Floats, first: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats]:
        def linearize(point: tuple[Floats, Floats]) -> Linearization[tuple[Floats, Floats]]:
            w = point[0]
            S, d = misfit.along(x + L @ w, L), misfit(x + L @ w)
            following = weights_and_transform(S, d + S @ w)
            step = float(np.abs(following[0] - w).max(initial=0))
            return Linearization(
                float(w @ w + d @ d) / 2, step, lambda _: step < 1e-7, lambda: following
            )

        if misfit.is_linear:
            return first
        found, history = gauss_newton(first, linearize, _MOST_ITERATIONS)
        if not history.converged:
            warn(
                f"3dvar has not converged in {_MOST_ITERATIONS} steps at time {misfit.time}. Lower "
                "background_error, or use an ensemble method."
            )
        return found


def _steady_root(problem: Problem, model_error: Uncertainty | None) -> Floats:
    """P = M (P − P Hᵀ (H P Hᵀ + R)⁻¹ H P) Mᵀ + Q, with M and H of the first full cycle."""
    from scipy.linalg import solve_discrete_are

    check_size(problem.vector.size, problem.vector.size, "The steady-state covariance")
    steps = [step for step in problem.steps if step.moves and len(step.rows)]
    if not steps:
        raise XdaError("The steady state needs observations after the initial time. Add some.")
    first = steps[0]
    if not all(
        np.isclose(step.interval, first.interval)
        and problem.network(step) == problem.network(first)
        for step in steps
    ):
        warn(
            "The steady state is that of the first cycle, but intervals, networks or errors "
            "change later. Use method='kf' to follow them."
        )
    x = problem.vector.vectors(problem.initial)
    H = problem.misfit(first, problem.model.advance(x, first)).along(x, np.eye(len(x)))
    Q = problem.covariance(model_error, "model_error").matrix
    try:
        P = solve_discrete_are(
            problem.model.tangent(x, np.eye(len(x)), first), H.T, Q, np.eye(len(H))
        )
    except (np.linalg.LinAlgError, ValueError) as error:
        raise XdaError(
            "The Riccati equation has no steady state: some mode of the model neither decays nor "
            "is observed. Observe more, or use method='kf'."
        ) from error
    return root_of(P, "The steady-state covariance", problem.vector).factor
