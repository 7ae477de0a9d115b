"""The one Gauss-Newton loop: linearize, solve for a step, and go along it as far as helps."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xda.arrays import Floats
from xda.errors import warn


@dataclass
class History:
    """With an entry for each linearization."""

    cost: list[float] = field(default_factory=list)
    gradient_norm: list[float] = field(default_factory=list)
    converged: bool = True

    def note(self, cost: float, gradient_norm: float) -> None:
        self.cost.append(float(cost))
        self.gradient_norm.append(float(gradient_norm))

    def check(self, name: str, when: str = "") -> None:
        if not self.converged:
            first, last = self.gradient_norm[0], self.gradient_norm[-1]
            warn(
                f"{name} has not converged{when}: after {len(self.cost) - 1} iterations the "
                f"gradient's norm is {last:.2g}, from {first:.2g}. "
                "Raise max_iterations, or if the norm no longer falls, tolerance."
            )

    def figures(self) -> dict[str, float | Floats]:
        histories = {"cost": np.array(self.cost), "gradient_norm": np.array(self.gradient_norm)}
        return {**histories, "converged": self.converged}


class Linearization[Point](NamedTuple):
    """What a linearization tells."""

    cost: float
    gradient_norm: float
    is_last: Callable[[History], bool]  # whether the minimum is near enough, given those so far
    take: Callable[[], Point | None]  # the next point; None if no length of step helps


def gauss_newton[Point](
    start: Point,
    linearize: Callable[[Point], Linearization[Point]],
    max_iterations: int,
    finish: bool = True,
) -> tuple[Point, History]:
    """Minimize a sum of squares. With `finish`, the step that is found to be the last is taken."""
    point, history = start, History()
    while True:
        step = linearize(point)
        history.note(step.cost, step.gradient_norm)
        history.converged = step.is_last(history)
        goes_on = finish if history.converged else len(history.cost) <= max_iterations
        moved = step.take() if goes_on else None
        if moved is None or history.converged:
            return point if moved is None else moved, history
        point = moved


def aitken_length(length: float, before: Floats, after: Floats) -> float:
    """From two full steps: it would cancel a step that changed linearly."""
    difference = before - after
    ratio = float(np.sum(before * difference) / (np.sum(difference**2) or 1.0))
    return length * (min(max(ratio, 0.5), 2.0) if ratio > 0 else 1.5)
