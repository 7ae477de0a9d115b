"""The cost of one window, J(v) = ½ |v|² + ½ |r(v)|², and its derivative.

With B = L Lᵀ and Q = K Kᵀ the control v = (v₀, w₁, w₂, …) gives the trajectory x₀ = xᵇ + L v₀,
xⱼ = m(xⱼ₋₁) + K wⱼ, and r = (y − h(x)) / error at every time. G is the derivative of −r. Neither B
nor Q is ever inverted (Courtier, Thépaut and Hollingsworth 1994).

Arrays have the members first, one if there is no ensemble. Each has a cost of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from xda.arrays import Floats
from xda.cycling.batch import Batch
from xda.cycling.forecasting import Model
from xda.cycling.steps import Step
from xda.cycling.uncertainty import Root
from xda.cycling.variational.shortcut import Bare


@dataclass(frozen=True)
class Course:
    """From controls to states: one at the start, and one after each step."""

    model: Model | Bare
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
class Window:
    course: Course
    batches: Sequence[Batch | None]  # by step; None where an earlier window has used them
    noise: Floats | float = 0.0  # added to r: the members' perturbations of the observations

    @cached_property
    def observed(self) -> dict[int, Batch]:
        return {index: batch for index, batch in enumerate(self.batches) if batch}

    @property
    def size(self) -> int:
        return sum(map(len, self.observed.values()))

    def at(self, v: Floats, states: list[Floats] | None = None) -> "Point":
        states = states or self.course.states(v)
        misfits = [
            np.atleast_2d((batch.value - batch.observe(alone(states[index + 1]))) / batch.error)
            for index, batch in self.observed.items()
        ]
        return Point(self, v, states, np.hstack(misfits) + self.noise)


@dataclass(frozen=True)
class Point:
    """A control with its trajectory, and G there."""

    window: Window = field(repr=False)
    v: Floats
    states: list[Floats]
    r: Floats

    @cached_property
    def cost(self) -> Floats:
        return 0.5 * (np.sum(self.v**2, axis=1) + np.sum(self.r**2, axis=1))  # type: ignore[no-any-return]

    @cached_property
    def _jacobians(self) -> dict[int, Any]:
        """H: one sparse matrix for all members, or a dense one for each."""
        return {
            index: batch.jacobian(self.states[0][0])
            if batch.is_linear
            else np.stack([batch.jacobian(x) for x in self.states[index + 1]])
            for index, batch in self.window.observed.items()
        }

    def forward(self, dv: Floats) -> Floats:
        """G dv, from (member, direction, control) to (member, direction, observation)."""
        changes = self.window.course.tangent(self.states, dv)
        parts = [
            _times(self._jacobians[index], changes[index]) / batch.error
            for index, batch in self.window.observed.items()
        ]
        return np.concatenate(parts, axis=-1)

    def backward(self, r: Floats) -> Floats:
        """Gᵀ r, by the adjoint."""
        course, first = self.window.course, 0
        sources: list[Floats] = [np.zeros((*r.shape[:-1], course.background.shape[1]))]
        sources *= len(course.steps)
        for index, batch in self.window.observed.items():
            own, first = r[..., first : first + len(batch)], first + len(batch)
            H = self._jacobians[index]
            sources[index] = _times(H.T if batch.is_linear else H.mT, own / batch.error)
        return course.adjoint(self.states, sources)


def _times(matrix: Any, vectors: Floats) -> Floats:
    if isinstance(matrix, np.ndarray):
        return vectors @ matrix.mT
    product: Floats = (matrix @ vectors.reshape(-1, vectors.shape[-1]).T).T
    return product.reshape(*vectors.shape[:-1], -1)
