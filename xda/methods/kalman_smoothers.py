"""Kalman smoothers, linearized about the filter where the model or H is not linear.

They invert no covariance, so a singular one does no harm. With u, v and z standard normal, an
analysis is xᵃ + Lᵃ u and the next forecast xᶠ + Lᶠ v, where u = turn · v + rest · z; and the next
analysis finds v = w + T u.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from xda.arrays import Floats
from xda.errors import XdaError
from xda.kernels.dense import compressed
from xda.methods.in_time import Memory, Problem, Report, Step
from xda.methods.kalman import Gaussian
from xda.methods.letkf import weights_and_transform
from xda.methods.misfit import Misfit
from xda.options import check_count

_MOST_BYTES = 4e9


class Filtered(NamedTuple):
    step: Step
    misfit: Misfit
    forecast: Floats
    forecast_root: Floats
    mean: Floats
    turn: Floats
    rest: Floats
    w: Floats
    T: Floats
    figures: dict[str, float]

    @property
    def root(self) -> Floats:
        return self.forecast_root @ self.T

    def report(self, problem: Problem, mean: Floats, root: Floats) -> Report:
        states, roots = (self.forecast, problem.vector.bound(mean)), (self.forecast_root, root)
        return problem.report(self.step, *states, self.misfit, roots=roots, figures=self.figures)


@dataclass(frozen=True, kw_only=True)
class KalmanSmoother(Gaussian):
    """The forward pass, which keeps every step for `_finish`."""

    _uses: ClassVar[tuple[str, ...]] = ("smooth",)
    _reasons: ClassVar[Mapping[str, str]] = {
        "inflation": "the way back needs each forecast's covariance to follow from the last "
        "analysis's. Give model_error."
    }

    def _held(self, problem: Problem) -> int:
        return len(problem.steps)

    def _start(self, problem: Problem) -> Memory:
        memory, needed = super()._start(problem), 32 * problem.vector.size**2 * self._held(problem)
        if needed > _MOST_BYTES:
            raise XdaError(
                f"{self.name} would hold {needed / 1e9:,.0f} GB of covariances; the limit is "
                f"{_MOST_BYTES / 1e9:g}. Use 'fixed_lag' with a short lag, or 'enks'."
            )
        return {**memory, "held": []}

    def _filtered(self, problem: Problem, memory: Memory, step: Step) -> Filtered:
        x, L = memory["mean"], memory["root"]
        turn: Floats = np.eye(L.shape[1])
        rest: Floats = np.empty((L.shape[1], 0))
        figures = {}
        if step.moves:
            x, moved = self._propagated(problem, x, L, step)
            Q, R = np.linalg.qr(self._with_model_error(problem, moved).T, mode="complete")
            rank = min(R.shape)
            turn, rest, L = Q[: len(turn), :rank], Q[: len(turn), rank:], R[:rank].T
        misfit = problem.misfit(step, x, L)
        _, S, d = self._linearized(misfit, x, L)
        w, T = weights_and_transform(S, d)
        if len(misfit):
            figures["log_evidence"] = misfit.log_evidence(d, S)
        return Filtered(
            step, misfit, x, L, problem.vector.bound(x + L @ w), turn, rest, w, T, figures
        )

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        now = self._filtered(problem, memory, steps[0])
        memory["held"].append(now)
        return {**memory, "mean": now.mean, "root": now.root}, []


@dataclass(frozen=True, kw_only=True)
class RTS(KalmanSmoother):
    """The Rauch-Tung-Striebel (1965) smoother: xˢ = xᵃ + Pᵃ Mᵀ (Pᶠ)⁻¹ (xˢ − xᶠ), backwards.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> result = xda.smooth(model, model.initial([0.0]), obs, xda.RTS(background_error=1))
    >>> result["analysis"]["u"].values.ravel().round(3)
    array([2., 2., 2.])
    """

    name: ClassVar[str] = "rts"

    def _finish(self, problem: Problem, memory: Memory) -> list[Report]:
        rank, reports = memory["root"].shape[1], []
        u: Floats = np.zeros(rank)  # its mean, given all observations,
        U: Floats = np.eye(rank)  # and its root
        for each in reversed(memory["held"]):
            root = each.root
            reports.append(each.report(problem, each.mean + root @ u, root @ U))
            u = each.turn @ (each.w + each.T @ u)
            U = compressed(np.hstack([each.turn @ each.T @ U, each.rest]))
        return reports[::-1]


@dataclass(frozen=True, kw_only=True)
class TwoFilter(KalmanSmoother):
    """A forward filter joined with a backward information filter (Fraser and Potter 1969).

    The backward one states all later observations as A δx ≈ b, with errors of one.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> result = xda.smooth(model, model.initial([0.0]), obs, xda.TwoFilter(background_error=1))
    >>> result["analysis"]["u"].values.ravel().round(3)
    array([2., 2., 2.])
    """

    name: ClassVar[str] = "two_filter"

    def _finish(self, problem: Problem, memory: Memory) -> list[Report]:
        held, reports = memory["held"], []
        A: Floats = np.empty((0, problem.vector.size))
        b: Floats = np.empty(0)
        for each in reversed(held):
            root = each.root
            w, T = weights_and_transform(A @ root, b)
            reports.append(each.report(problem, each.mean + root @ w, root @ T))
            if each.step.moves:
                A, b = self._one_step_back(problem, each, held[each.step.index - 1].mean, A, b)
        return reports[::-1]

    def _one_step_back(
        self, problem: Problem, now: Filtered, earlier: Floats, A: Floats, b: Floats
    ) -> tuple[Floats, Floats]:
        misfit, x = now.misfit, now.forecast
        own = np.column_stack([misfit.along(x, np.eye(len(x))), misfit(x)])
        later = np.column_stack([A, b + A @ (now.forecast_root @ now.w)])  # about the forecast
        both = compressed(np.vstack([later, own]).T).T
        if (noise := problem.model_error) is not None and len(both):
            errors = np.hstack([np.eye(len(both)), noise.transposed(both[:, :-1])])
            both = np.linalg.solve(compressed(errors), both)
        M = problem.model.tangent(earlier, np.eye(len(x)), now.step).T
        return both[:, :-1] @ M, both[:, -1]


@dataclass
class _Lagging:
    """An earlier state is mean + shared · u + own · z, with the u of the latest analysis."""

    filtered: Filtered
    mean: Floats
    shared: Floats
    own: Floats

    def update(self, now: Filtered) -> None:
        self.own = compressed(np.hstack([self.own, self.shared @ now.rest]))
        turned = self.shared @ now.turn
        self.mean, self.shared = self.mean + turned @ now.w, turned @ now.T

    def report(self, problem: Problem) -> Report:
        return self.filtered.report(problem, self.mean, np.hstack([self.shared, self.own]))


@dataclass(frozen=True, kw_only=True)
class FixedLag(KalmanSmoother):
    """The sequential Kalman smoother (Cohn et al. 1994): each analysis updates earlier states too.

    Parameters
    ----------
    lag : int, optional
        How many later times inform each state. By default, all.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> method = xda.FixedLag(background_error=1, lag=1)
    >>> result = xda.smooth(model, model.initial([0.0]), obs, method)
    >>> result["analysis"]["u"].values.ravel().round(3)
    array([1.5, 2. , 2. ])
    """

    name: ClassVar[str] = "fixed_lag"

    lag: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lag is not None:
            check_count(self.lag, "lag", least=0)

    def _held(self, problem: Problem) -> int:
        return len(problem.steps) if self.lag is None else min(self.lag + 1, len(problem.steps))

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        now, held = self._filtered(problem, memory, steps[0]), memory["held"]
        for each in held:
            each.update(now)
        root = now.root
        held.append(_Lagging(now, now.mean, root, root[:, :0]))
        final = [held.pop(0).report(problem)] if len(held) == self._held(problem) else []
        return {"mean": now.mean, "root": root, "held": held}, final

    def _finish(self, problem: Problem, memory: Memory) -> list[Report]:
        return [each.report(problem) for each in memory["held"]]
