"""OI and 3D-Var with a covariance of the whole state that stays as it is."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.covariance.description import Covariance
from xda.covariance.evidence import log_evidence
from xda.cycling.base import Filter, Memory
from xda.cycling.batch import Batch
from xda.cycling.frame import Frame
from xda.cycling.problem import Problem
from xda.cycling.roots import weights_and_transform
from xda.cycling.steps import Report, Step
from xda.cycling.uncertainty import Uncertainty, check_size, root_of
from xda.errors import XdaError, warn
from xda.options import is_auto

_MOST_ITERATIONS = 30


def with_full_covariance(
    name: str, options: dict[str, Any], initial: xr.Dataset
) -> "FixedCovariance | None":
    """The method for these options, if their background_error is more than the pipeline takes."""
    given = options.get("background_error")
    if name not in ("oi", "3dvar") or given is None or is_auto(given):
        return None
    is_matrix = isinstance(given, np.ndarray | list) and np.ndim(given) > 0
    is_full = is_matrix or isinstance(given, xr.Dataset | Covariance) or _is_riccati(given)
    if is_full or _is_diagonal(options, Frame(initial)):
        return (_Variational if name == "3dvar" else FixedCovariance)(**options)
    return None


def _is_diagonal(options: dict[str, Any], frame: Frame) -> bool:
    """Values with no position are not correlated by their order, unless an option says so."""
    own = {each.name for each in fields(FixedCovariance)}
    return not frame.placed and frame.member is None and options.keys() <= own


def _is_riccati(given: object) -> bool:
    return isinstance(given, str) and given == "riccati"


class _Name:
    """A name by which the class is not discovered: that one belongs to the analysis method."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, *_: object) -> str:
        return self._name


@dataclass(frozen=True, kw_only=True)
class FixedCovariance(Filter):
    """x + B Hᵀ (H B Hᵀ + R)⁻¹ innovations, with H linearized at the forecast.

    background_error: B; or "riccati" for the Kalman filter's steady state under model_error.
    """

    name = _Name("oi")

    background_error: Uncertainty | str

    def __post_init__(self) -> None:
        super().__post_init__()
        if _is_riccati(self.background_error) != (self.model_error is not None):
            raise XdaError(
                f'In {self.name}, background_error="riccati" and model_error go together: any '
                "other background_error includes the model's. Give both or neither."
            )

    def _start(self, problem: Problem) -> Memory:
        self._root(problem)
        return {"mean": problem.space.vectors(problem.initial)}

    def _root(self, problem: Problem) -> Floats:
        if isinstance(self.background_error, str):
            return problem.once("riccati", lambda: _steady_root(problem))
        return problem.covariance(self.background_error, "background_error").factor

    def _forecast(self, problem: Problem, memory: Memory, step: Step) -> Memory:
        return {"mean": problem.model.advance(memory["mean"], step)}

    def _analyse(self, problem: Problem, memory: Memory, step: Step) -> tuple[Memory, Report]:
        x, L = memory["mean"], self._root(problem)
        batch, mean, root, figures = problem.observations(step, x, L), x, L, {}
        if len(batch):
            Y, departure = batch.along(x, L), batch.value - batch.observe(x)
            figures["log_evidence"] = log_evidence(departure, batch.error, Y)
            w, T = self._refined(batch, x, L, *weights_and_transform(Y, departure, batch.error))
            mean, root = problem.space.bound(x + L @ w), L @ T
        return {"mean": mean}, problem.report(
            step, x, mean, batch, roots=(L, root), figures=figures
        )

    def _refined(
        self, batch: Batch, x: Floats, L: Floats, w: Floats, T: Floats
    ) -> tuple[Floats, Floats]:
        return w, T


@dataclass(frozen=True, kw_only=True)
class _Variational(FixedCovariance):
    """Where H is not linear, Gauss-Newton steps go on to the minimum of the cost."""

    name = _Name("3dvar")

    def _refined(
        self, batch: Batch, x: Floats, L: Floats, w: Floats, T: Floats
    ) -> tuple[Floats, Floats]:
        if batch.is_linear:
            return w, T
        for _ in range(_MOST_ITERATIONS):
            Y, last = batch.along(x + L @ w, L), w
            departure = batch.value - batch.observe(x + L @ w) + Y @ w
            w, T = weights_and_transform(Y, departure, batch.error)
            if np.abs(w - last).max(initial=0) < 1e-7:
                return w, T
        warn(
            f"3dvar has not converged in {_MOST_ITERATIONS} steps at time "
            f"{batch.operator.step.time}. Lower background_error, or use an ensemble method."
        )
        return w, T


def _steady_root(problem: Problem) -> Floats:
    """P = M (P − P Hᵀ (H P Hᵀ + R)⁻¹ H P) Mᵀ + Q, with M and H of the first full cycle."""
    from scipy.linalg import solve_discrete_are

    check_size(problem.space.size, problem.space.size, "The steady-state covariance")
    steps = [step for step in problem.steps if step.moves and len(step.rows)]
    if not steps:
        raise XdaError("The steady state needs observations after the initial time. Add some.")
    observer, first = problem.observer, steps[0]
    if not all(
        np.isclose(step.interval, first.interval)
        and observer.network(step.rows) == observer.network(first.rows)
        and np.array_equal(observer.matched.error[step.rows], observer.matched.error[first.rows])
        for step in steps
    ):
        warn(
            "The steady state is that of the first cycle, but intervals, networks or errors "
            "change later. Use method='kf' to follow them."
        )
    x = problem.space.vectors(problem.initial)
    batch = problem.observations(first, problem.model.advance(x, first))
    H = batch.along(x, np.eye(len(x))) / batch.error[:, None]
    Q = problem.covariance(problem.method.model_error, "model_error").matrix
    try:
        P = solve_discrete_are(problem.model.jacobian(x, first).T, H.T, Q, np.eye(len(H)))
    except (np.linalg.LinAlgError, ValueError) as error:
        raise XdaError(
            "The Riccati equation has no steady state: some mode of the model neither decays nor "
            "is observed. Observe more, or use method='kf'."
        ) from error
    return root_of(P, "The steady-state covariance", problem.space).factor
