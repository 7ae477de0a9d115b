"""The one minimizer of quadratic costs: preconditioned conjugate gradients."""

from typing import NamedTuple

import numpy as np

from xda.arrays import Floats, Linear
from xda.errors import XdaError
from xda.kernels.dense import NOT_POSITIVE

_LIKENESS = 3e-6  # how far a likeness is trusted to lower the gradient


class Minimum(NamedTuple):
    """The histories begin at x = 0, and have one more entry for each iteration."""

    solution: Floats
    cost: Floats  # summed over the columns
    gradient_norm: Floats  # of all columns together
    converged: bool


def conjugate_gradients(
    multiply: Linear,
    target: Floats,
    *,
    tolerance: float,
    iterations: int,
    precondition: Linear = np.copy,
    whiten: Linear = np.asarray,
    likeness: Linear | None = None,
) -> Minimum:
    """Minimize ½ xᵀ A x − targetᵀ x, for a positive definite A (Hestenes and Stiefel 1952).

    The target is (n,), or (n, k) for k problems that share each product. `precondition`
    approximates A⁻¹. It has converged once every |whiten(A x − target)| is within the tolerance;
    that is measured anew, since the recurrence drifts from the true gradient. A cheap `likeness` of
    A takes the steps between those measurements, for as long as they show that it helps.
    """
    x, residual = np.zeros(target.shape), np.array(target, dtype=np.float64)
    direction, previous = np.zeros(target.shape), np.zeros(())
    costs: list[float] = []
    norms, measured = [], np.inf if likeness is None else _lengths(whiten(residual)).max()
    while True:
        size = _lengths(whiten(residual))
        stalled = False
        goal = tolerance if likeness is None else max(tolerance, _LIKENESS * measured)
        if costs and (size.max() <= goal or len(costs) == iterations):
            residual, previous = target - multiply(x), np.zeros(())  # any further step restarts
            size = _lengths(whiten(residual))
            stalled, measured = bool(size.max() > measured / 2), size.max()
            if stalled and likeness is not None:
                stalled, measured, likeness = False, np.inf, None
        costs.append(-0.5 * float(np.sum(x * (target + residual))))
        norms.append(float(np.sqrt(np.sum(size**2))))
        if not size.max() > tolerance or stalled or len(costs) > iterations:
            return Minimum(x, np.array(costs), np.array(norms), bool(size.max() <= tolerance))
        descent = precondition(residual) * (size > tolerance / 100)  # finished columns rest
        slope = np.sum(residual * descent, axis=0)
        direction = descent + _ratio(slope, previous) * direction
        product = (likeness or multiply)(direction)
        curvature = np.sum(direction * product, axis=0)
        if np.any((curvature <= 0) & (slope > 0)):
            raise XdaError(NOT_POSITIVE)
        step = _ratio(slope, curvature)
        x, residual, previous = x + step * direction, residual - step * product, slope


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.sum(vectors**2, axis=0))


def _ratio(above: Floats, below: Floats) -> Floats:
    return above / np.where(below > 0, below, np.inf)
