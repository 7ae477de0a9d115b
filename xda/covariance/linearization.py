"""Operators that act point by point, and the Gauss-Newton minimization that they call for.

u   (observation, variable) the state at the observations' places
G   (observation, variable) ∂H/∂u times the background error, so that H B Hᵀ = C ∘ G Gᵀ
α   (observation, variable) the control: u is the background plus its error times C α
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xda.arrays import Floats
from xda.covariance.minimizer import Linear
from xda.covariance.solver import PRECISION, Solution
from xda.errors import XdaError, warn

_NUDGE = 1e-4  # background errors


def sensitivities(observe: Linear, at: Floats) -> Floats:
    """G by central differences, where `observe` takes C α."""
    nudges = _NUDGE * np.eye(at.shape[1])
    G = np.column_stack([observe(at + each) - observe(at - each) for each in nudges]) / (2 * _NUDGE)
    if not np.isfinite(G).all():
        raise XdaError(
            "An operator has no finite derivative at some observations. Keep it defined around "
            "the state, as by clipping the argument of a root or a logarithm."
        )
    return G


class Fit(NamedTuple):
    control: Floats  # α
    sensitivity: Floats  # G, and
    solution: Solution  # the solve with it, whose history is that of the outer loops


def gauss_newton(
    misfit: Linear,
    correlate: Linear,
    whiten: Linear,
    solve: Callable[[Floats, Floats], Solution],
    shape: tuple[int, int],
    loops: int,
) -> Fit:
    """Minimize ½ αᵀ C α + ½ |whiten(misfit(C α))|² by outer loops (Courtier et al. 1994).

    `solve(G, d)` is the linear analysis. The gradient is measured by the Gauss-Newton Hessian's
    inverse, so that its norm bounds the next step everywhere, in background errors.
    """

    def cost(alpha: Floats, shift: Floats) -> float:
        value = float(np.sum(alpha * shift) + np.sum(whiten(misfit(shift)) ** 2)) / 2
        return value if np.isfinite(value) else np.inf

    def slope(shift: Floats, step: Floats, move: Floats) -> float:
        change = np.sum(sensitivities(misfit, shift) * move, axis=1)
        return float(np.sum(step * shift) + np.sum(whiten(change) * whiten(misfit(shift))))

    alpha, shift, costs, norms = np.zeros(shape), np.zeros(shape), [], []
    for _ in range(loops):
        G = -sensitivities(misfit, shift)
        solution = solve(G, (misfit(shift) + np.sum(G * shift, axis=1))[:, None])
        step = G * solution.weights - alpha
        move = correlate(step)
        squared = np.sum(step * move) + np.sum(whiten(np.sum(G * move, axis=1)) ** 2)
        costs.append(cost(alpha, shift))
        norms.append(float(np.sqrt(abs(squared))))
        length = _step_length(cost, alpha, shift, step, move)
        # Near the minimum costs differ by rounding alone, but the slope still shows an overshoot.
        if (rise := slope(shift + length * move, step, move)) > 0:
            length *= abs(squared) / (abs(squared) + rise)
        alpha, shift = alpha + length * step, shift + length * move
        if norms[-1] <= PRECISION / 2:
            break
    else:
        warn(
            f"The outer loops have not converged after {loops}: the last asked for a step of "
            f"{norms[-1]:.2g} background errors. Raise outer_loops, or smooth the operator."
        )
    return Fit(alpha, G, solution._replace(cost=np.array(costs), gradient_norm=np.array(norms)))


def _step_length(
    cost: Callable[[Floats, Floats], float],
    alpha: Floats,
    shift: Floats,
    step: Floats,
    move: Floats,
) -> float:
    """Halve the step until it lowers the cost, and for as long as that helps beyond rounding."""
    start, length, best = cost(alpha, shift), 1.0, cost(alpha + step, shift + move)
    rounding = 1e-13 * (1 + start)
    while length > 1e-9:
        shorter = cost(alpha + length / 2 * step, shift + length / 2 * move)
        if best <= min(start, shorter) + rounding:
            return length
        length, best = length / 2, shorter
    return 0.0
