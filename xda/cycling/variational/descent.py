"""The outer loop: Gauss-Newton steps, shortened until the true cost falls."""

from typing import NamedTuple

import numpy as np

from xda.arrays import Floats
from xda.cycling.forecasting import ModelFailure
from xda.cycling.variational.increments import increment
from xda.cycling.variational.window import Point

_MOST_HALVINGS = 20
_INNER_SHARE = 1e-3  # of the tolerance: the last step of a linear problem then ends at its minimum


class Descent(NamedTuple):
    end: Point
    cost: list[float]  # at each linearization, as the members' mean
    gradient_norm: list[float]  # their root mean square
    distance: float  # the longest step still asked for, in analysis standard deviations


def descend(point: Point, *, dual: bool, max_iterations: int, tolerance: float) -> Descent:
    costs, norms = [], []
    while True:
        step, gradient, remainder = increment(point, dual, _INNER_SHARE * tolerance)
        costs.append(float(point.cost.mean()))
        norms.append(float(np.sqrt(np.sum(gradient**2, axis=1).mean())))
        # −∇J·δ = δᵀ (I + GᵀG) δ, and that Hessian is the inverse of the analysis covariance.
        slope = np.abs(np.sum(gradient * step, axis=1))
        distance = float(np.sqrt(slope.max())) + remainder
        converged = distance <= tolerance
        moved = _search(point, step, slope) if converged or len(costs) <= max_iterations else point
        if converged or moved is point:
            return Descent(moved, costs, norms, distance)
        point = moved


def _search(point: Point, step: Floats, slope: Floats) -> Point:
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
    return point.window.at(point.v + (share * good)[:, None] * step) if good.any() else point
