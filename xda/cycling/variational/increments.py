"""The inner loop: the step δ that minimizes ½ |v + δ|² + ½ |r − G δ|²."""

from typing import NamedTuple

import numpy as np

from xda.arrays import Floats
from xda.covariance.minimizer import Linear, conjugate_gradients
from xda.cycling.variational.window import Point
from xda.kernels.dense import exact_transform

# Up to here, forming G in one run with many directions costs less than a run for each iteration.
MOST_DIRECTIONS = 128
_MOST_VALUES = 1_000_000
_MOST_ITERATIONS = 500


class Increment(NamedTuple):
    step: Floats  # (member, control)
    gradient: Floats  # of J where the step starts
    remainder: float  # what the solver has left undone, in analysis standard deviations at most


def increment(point: Point, dual: bool, accuracy: float) -> Increment:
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


def _forward(point: Point, dv: Floats) -> Floats:
    return point.forward(dv[:, None])[:, 0]


def _backward(point: Point, r: Floats) -> Floats:
    return point.backward(r[:, None])[:, 0]


def _solve(multiply: Linear, target: Floats, tolerance: float) -> tuple[Floats, float]:
    found = conjugate_gradients(
        lambda columns: multiply(columns.T).T,
        target.T,
        tolerance=tolerance,
        iterations=_MOST_ITERATIONS,
    )
    return found.solution.T, float(found.gradient_norm[-1])


def _direct(point: Point) -> Increment:
    """G by rows from the adjoint, or by columns from the tangent if those are fewer."""
    (members, controls), count = point.v.shape, point.r.shape[1]
    identity = np.tile(np.eye(min(controls, count)), (members, 1, 1))
    slopes = point.backward(identity) if count <= controls else point.forward(identity).mT
    steps, gradients = np.empty((2, members, controls))
    for member, (G, v, r) in enumerate(zip(slopes, point.v, point.r, strict=True)):
        steps[member] = exact_transform(G, (r + G @ v)[:, None])[0][:, 0] - v
        gradients[member] = v - r @ G
    return Increment(steps, gradients, 0.0)
