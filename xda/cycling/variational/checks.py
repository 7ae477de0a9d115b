"""What 4D-Var makes sure of before it trusts a model's adjoint."""

import numpy as np

from xda.arrays import Floats
from xda.cycling.problem import Problem
from xda.cycling.steps import Step
from xda.errors import XdaError, warn

_MISMATCH = 1e-3  # central differences in float64 are good to about 1e-9
_DIRECTIONS = 2


def require_adjoint(problem: Problem) -> None:
    if not problem.model.has_adjoint:
        raise XdaError(
            f"{problem.method.name} needs a model with a method adjoint(state, sensitivity, t0, "
            "t1). Write one, or derive it with xda.models.JaxModel. These methods need none: "
            "'enks', 'es' and 'rts' in xda.smooth; 'ienks', 'letkf' and 'ekf' in xda.cycle."
        )


def compare_adjoint(problem: Problem, x: Floats, step: Step) -> None:
    """A wrong adjoint would lead to a wrong minimum, with no other sign."""
    model, sizes = problem.model, problem.space.sizes_of(x)
    d, s = problem.random(stream=1).standard_normal((2, _DIRECTIONS, len(x)))
    d, s = d * sizes, s / sizes
    left = model.differences(x, d, step) * s
    right = np.array([model.adjoint(x, each, step) for each in s]) * d
    scale = max(np.linalg.norm(left), np.linalg.norm(right)) or 1.0
    if (mismatch := np.linalg.norm(left.sum(axis=1) - right.sum(axis=1)) / scale) > _MISMATCH:
        warn(
            f"The model's adjoint is {mismatch:.1%} off the model's own finite differences, so "
            f"{problem.method.name} may miss the minimum. Test it with xda.models.check_adjoint, "
            "and run the model in float64."
        )
