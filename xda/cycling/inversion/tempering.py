"""The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013)."""

from collections.abc import Sequence

import numpy as np

from xda.arrays import Floats
from xda.cycling.inversion.problem import History, Problem, Solution, centred, survivors
from xda.kernels.dense import exact_transform


def assimilate_repeatedly(problem: Problem, factors: Sequence[float]) -> Solution:
    """One EnKF update for each factor α, with the error variances multiplied by it."""
    X, R, members, history = problem.X, problem.R, problem.members, History()
    _note(history, R)
    for factor in factors:
        scale = 1 / np.sqrt(len(members) - 1)
        S = centred(R) * (scale / np.sqrt(factor))
        D = (problem.perturbations(len(members)) - R / np.sqrt(factor)) * scale
        if problem.localization is None:
            X = X + _increment(centred(X), S, D)
        else:
            X = problem.localization.updated(X, members, S, D)
        R = problem.residuals(X, members)
        alive = survivors(R)
        X, R, members = X[:, alive], R[:, alive], members[alive]
        _note(history, R)
    return Solution(X, R, members, history)


def _increment(A: Floats, S: Floats, D: Floats) -> Floats:
    """Through a matrix no larger than the smaller of N × N and N × observations."""
    if len(S) >= S.shape[1]:
        return A @ exact_transform(S, D)[0]
    return np.linalg.multi_dot([A, exact_transform(S, np.eye(len(S)))[0], D])  # type: ignore[no-any-return]


def _note(history: History, R: Floats) -> None:
    """Each update has the last result for its prior, so its cost starts as the misfit alone."""
    S, d = centred(R) / np.sqrt(R.shape[1] - 1), R.mean(axis=1, keepdims=True)
    w = exact_transform(S, d)[0]
    history.note(np.sum(R**2) / R.shape[1] / 2, np.sqrt(np.sum(w**2) + np.sum((S @ w) ** 2)))
