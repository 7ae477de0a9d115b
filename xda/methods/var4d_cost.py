"""The cost of one window, J(v) = ½ |v|² + ½ |r(v)|², and the steps to its minimum.

With B = L Lᵀ and Q = K Kᵀ the control v = (v₀, w₁, w₂, …) gives the trajectory x₀ = xᵇ + L v₀,
xⱼ = m(xⱼ₋₁) + K wⱼ, and r = R^(−1/2) (y − h(x)) at every time. G is the derivative of −r. Neither B
nor Q is ever inverted (Courtier, Thépaut and Hollingsworth 1994).

Arrays have the members first, one if there is no ensemble. Each has a cost of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from xda.arrays import Floats, Linear
from xda.covariance.roots import Root
from xda.errors import ModelFailure
from xda.kernels.dense import kalman_gain
from xda.methods.in_time import Dynamics, Step
from xda.methods.misfit import Misfit
from xda.solvers.gauss_newton import History, Linearization, gauss_newton
from xda.solvers.krylov import conjugate_gradients

# Up to here, forming G in one run with many directions costs less than a run for each iteration.
MOST_DIRECTIONS = 128
_MOST_VALUES = 1_000_000
_MOST_ITERATIONS = 500


_MOST_HALVINGS = 20
_INNER_SHARE = 1e-3  # of the tolerance: the last step of a linear problem then ends at its minimum


@dataclass(frozen=True)
class Trajectories:
    """From controls to states: one at the start, and one after each step."""

    model: Dynamics
    steps: Sequence[Step]
    background: Floats  # (member, n)
    background_error: Root
    model_error: Root | None
    noise: Sequence[Floats | float]  # what each step adds to each member besides K w

    @cached_property
    def _parts(self) -> list[slice]:
        """Of the control: the background's, then each step's."""
        rank = self.model_error.rank if self.model_error else 0
        sizes = [self.background_error.rank, *(rank * step.moves for step in self.steps)]
        return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

    @property
    def size(self) -> int:
        return int(self._parts[-1].stop)

    def _pushed(self, x: Floats, v: Floats, index: int) -> Floats:
        if self.model_error is None or not self.steps[index].moves:
            return x
        return x + self.model_error.apply(v[..., self._parts[index + 1]])

    def states(self, v: Floats) -> list[Floats]:
        states: list[Floats] = [self.background + self.background_error.apply(v[:, self._parts[0]])]
        for index, step in enumerate(self.steps):
            x = self.model.advance(alone(states[-1]), step).reshape(self.background.shape)
            states.append(self._pushed(x, v, index) + self.noise[index])
        return states

    def tangent(self, states: Sequence[Floats], dv: Floats) -> list[Floats]:
        """The change (member, direction, n) after each step, from (member, direction, control)."""
        dx, changes = self.background_error.apply(dv[..., self._parts[0]]), []
        for index, step in enumerate(self.steps):
            dx = self._pushed(_along(self.model.tangent, states[index], dx, step), dv, index)
            changes.append(dx)
        return changes

    def adjoint(self, states: Sequence[Floats], sources: Sequence[Floats]) -> Floats:
        """The transpose of `tangent`."""
        s: Floats = np.zeros(sources[0].shape)
        out = np.empty((*s.shape[:-1], self.size))
        for index, step in reversed(list(enumerate(self.steps))):
            s = s + sources[index]
            if self.model_error is not None and step.moves:
                out[..., self._parts[index + 1]] = self.model_error.transposed(s)
            s = _along(self.model.adjoint, states[index], s, step)
        out[..., self._parts[0]] = self.background_error.transposed(s)
        return out


def alone(x: Floats) -> Floats:
    """A single state reaches the model, and the result, with no member dimension."""
    return x[0] if len(x) == 1 else x


def _along(derivative: Any, x: Floats, dx: Floats, step: Step) -> Floats:
    """All members' directions in one call of the model."""
    about = x[0] if len(x) == 1 else np.repeat(x, dx.shape[1], axis=0)
    result: Floats = derivative(about, alone(dx.reshape(-1, dx.shape[-1])), step)
    return result.reshape(dx.shape)


@dataclass(frozen=True)
class WindowCost:
    trajectories: Trajectories
    misfits: Sequence[Misfit | None]  # by step; None where an earlier window has used them
    noise: Floats | float = 0.0  # added to r: the members' perturbations of the observations

    @cached_property
    def observed(self) -> dict[int, Misfit]:
        return {index: misfit for index, misfit in enumerate(self.misfits) if misfit}

    @property
    def size(self) -> int:
        return sum(map(len, self.observed.values()))

    def at(self, v: Floats, states: list[Floats] | None = None) -> Control:
        states = states or self.trajectories.states(v)
        parts = [
            np.atleast_2d(misfit(alone(states[index + 1])))
            for index, misfit in self.observed.items()
        ]
        return Control(self, v, states, np.hstack(parts) + self.noise)


@dataclass(frozen=True)
class Control:
    """A control with its trajectory, and G there."""

    window: WindowCost = field(repr=False)
    v: Floats
    states: list[Floats]
    r: Floats

    @cached_property
    def cost(self) -> Floats:
        return 0.5 * (np.sum(self.v**2, axis=1) + np.sum(self.r**2, axis=1))

    @cached_property
    def _jacobians(self) -> dict[int, Any]:
        """H: one sparse matrix for all members, or a dense one for each."""
        return {
            index: misfit.jacobian(self.states[0][0])
            if misfit.is_linear
            else np.stack([misfit.jacobian(x) for x in self.states[index + 1]])
            for index, misfit in self.window.observed.items()
        }

    def forward(self, dv: Floats) -> Floats:
        """G dv, from (member, direction, control) to (member, direction, observation)."""
        changes = self.window.trajectories.tangent(self.states, dv)
        parts = [
            misfit.whiten(_times(self._jacobians[index], changes[index]))
            for index, misfit in self.window.observed.items()
        ]
        return np.concatenate(parts, axis=-1)

    def backward(self, r: Floats) -> Floats:
        """Gᵀ r, by the adjoint."""
        trajectories, first = self.window.trajectories, 0
        sources: list[Floats] = [np.zeros((*r.shape[:-1], trajectories.background.shape[1]))]
        sources *= len(trajectories.steps)
        for index, misfit in self.window.observed.items():
            own, first = r[..., first : first + len(misfit)], first + len(misfit)
            H = self._jacobians[index]
            sources[index] = _times(
                H.T if misfit.is_linear else H.mT, misfit.whiten(own, transposed=True)
            )
        return trajectories.adjoint(self.states, sources)


def _times(matrix: Any, vectors: Floats) -> Floats:
    if isinstance(matrix, np.ndarray):
        return vectors @ matrix.mT
    product: Floats = (matrix @ vectors.reshape(-1, vectors.shape[-1]).T).T
    return product.reshape(*vectors.shape[:-1], -1)


# The outer loop


def descend(
    start: Control, *, dual: bool, max_iterations: int, tolerance: float
) -> tuple[Control, History, float]:
    """With the longest step that is still asked for, in analysis standard deviations."""
    distances = []

    def linearize(point: Control) -> Linearization[Control]:
        step, gradient, remainder = increment(point, dual, _INNER_SHARE * tolerance)
        # −∇J·δ = δᵀ (I + GᵀG) δ, and that Hessian is the inverse of the analysis covariance.
        slope = np.abs(np.sum(gradient * step, axis=1))
        distances.append(float(np.sqrt(slope.max())) + remainder)
        figures = float(point.cost.mean()), float(np.sqrt(np.sum(gradient**2, axis=1).mean()))
        return Linearization(
            *figures, lambda _: distances[-1] <= tolerance, partial(_search, point, step, slope)
        )

    return *gauss_newton(start, linearize, max_iterations), distances[-1]


def _search(point: Control, step: Floats, slope: Floats) -> Control | None:
    """Each member halves its step until it gains a quarter of what the slope promises."""
    share, rounding = np.ones(len(step)), 1e-11 * (1 + point.cost)
    for _ in range(_MOST_HALVINGS):
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                trial = point.window.at(point.v + share[:, None] * step)
                good = trial.cost <= point.cost - share * slope / 4 + rounding
        except ModelFailure:  # it ran from the point itself, so the step went too far
            good = np.zeros(len(step), bool)
        if good.all():
            return trial
        share[~good] /= 2
    return point.window.at(point.v + (share * good)[:, None] * step) if good.any() else None


# The inner loop: the step δ that minimizes ½ |v + δ|² + ½ |r − G δ|²


class Increment(NamedTuple):
    step: Floats  # (member, control)
    gradient: Floats  # of J where the step starts
    remainder: float  # what the solver has left undone, in analysis standard deviations at most


def increment(point: Control, dual: bool, accuracy: float) -> Increment:
    """`dual` iterates in observation space, where there are too many unknowns to form G."""
    (members, controls), count = point.v.shape, point.r.shape[1]
    directions, longest = min(controls, count), max(controls, count, point.states[0].shape[1])
    if directions <= MOST_DIRECTIONS and members * directions * longest <= _MOST_VALUES:
        return _direct(point)
    gradient = point.v - _backward(point, point.r)
    tolerance = max(accuracy * min(float(np.linalg.norm(gradient, axis=1).max()), 1.0), 1e-10)
    if dual:
        # The analysis is a sum of representers (Bennett 2002): v = Gᵀβ, (I + G Gᵀ) β = r + G v.
        target = point.r + _forward(point, point.v)
        beta, left = _solve(lambda b: b + _forward(point, _backward(point, b)), target, tolerance)
        return Increment(_backward(point, beta) - point.v, gradient, left)
    step, left = _solve(lambda d: d + _backward(point, _forward(point, d)), -gradient, tolerance)
    return Increment(step, gradient, left)


def _forward(point: Control, dv: Floats) -> Floats:
    return point.forward(dv[:, None])[:, 0]


def _backward(point: Control, r: Floats) -> Floats:
    return point.backward(r[:, None])[:, 0]


def _solve(multiply: Linear, target: Floats, tolerance: float) -> tuple[Floats, float]:
    found = conjugate_gradients(
        lambda columns: multiply(columns.T).T,
        target.T,
        tolerance=tolerance,
        iterations=_MOST_ITERATIONS,
    )
    return found.solution.T, float(found.gradient_norm[-1])


def _direct(point: Control) -> Increment:
    """G by rows from the adjoint, or by columns from the tangent if those are fewer."""
    (members, controls), count = point.v.shape, point.r.shape[1]
    identity = np.tile(np.eye(min(controls, count)), (members, 1, 1))
    slopes = point.backward(identity) if count <= controls else point.forward(identity).mT
    steps, gradients = np.empty((2, members, controls))
    for member, (G, v, r) in enumerate(zip(slopes, point.v, point.r, strict=True)):
        steps[member] = kalman_gain(G, (r + G @ v)[:, None])[:, 0] - v
        gradients[member] = v - r @ G
    return Increment(steps, gradients, 0.0)
