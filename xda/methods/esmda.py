"""The ensemble smoother of an inverse problem, once or with multiple data assimilation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.kernels.dense import kalman_gain
from xda.kernels.members import centred
from xda.methods.inverse import InverseProblem, LocalInverse, Posterior, survivors
from xda.options import check_count, check_number
from xda.solvers.gauss_newton import History


@dataclass(frozen=True, kw_only=True)
class InverseES(LocalInverse):
    """One EnKF update of a prior with all observations (van Leeuwen and Evensen 1996).

    It is "es" in `invert`. The members become X + K (y + e − forward(X)).

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> prior = xr.Dataset({"a": ("member", [-1.0, 0, 1])})
    >>> obs = pd.DataFrame({"value": [2.0], "error": [1.0]})
    >>> result = xda.invert(lambda ds: ds["a"], prior, obs, xda.InverseES())
    >>> float(result["analysis"]["a"].mean().round(3))
    1.0
    """

    name: ClassVar[str] = "es"

    def _solve(self, problem: InverseProblem) -> Posterior:
        return _assimilate_repeatedly(problem, [1.0])


@dataclass(frozen=True, kw_only=True)
class ESMDA(LocalInverse):
    """Several EnKF updates, each with the error variances times α (Emerick and Reynolds 2013).

    Parameters
    ----------
    steps : int or sequence of float
        How many updates, or their α in order. These are scaled so that Σ 1 / α = 1.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> prior = xr.Dataset({"a": ("member", [-1.0, 0, 1])})
    >>> obs = pd.DataFrame({"value": [2.0], "error": [1.0]})
    >>> result = xda.invert(lambda ds: ds["a"], prior, obs, xda.ESMDA(steps=4))
    >>> result["diagnostics"].sizes["iteration"], bool(0.5 < result["analysis"]["a"].mean() < 1.5)
    (5, True)
    """

    name: ClassVar[str] = "esmda"

    steps: int | Sequence[float] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.steps) != 1 or not np.size(self.steps):
            check_count(self.steps, "steps")
        for factor in np.ravel(self.steps):
            check_number(factor, "Each of steps", "a factor on the error variances")

    def _solve(self, problem: InverseProblem) -> Posterior:
        given = np.asarray(self.steps)
        factors = given.astype(float) if given.ndim else np.ones(int(given))
        return _assimilate_repeatedly(problem, list(factors * np.sum(1 / factors)))


def _assimilate_repeatedly(problem: InverseProblem, factors: Sequence[float]) -> Posterior:
    """One EnKF update for each factor α, with the error variances multiplied by it."""
    X, R, members, history = problem.X, problem.R, problem.members, History()
    _note(history, R)
    for factor in factors:
        scale = 1 / np.sqrt(len(members) - 1)
        S = centred(R) * (scale / np.sqrt(factor))
        D = (problem.perturbations(len(members)) - R / np.sqrt(factor)) * scale
        if problem.local is None:
            X = X + _increment(centred(X), S, D)
        else:
            X = problem.local.updated(X, S, D)
        R = problem.residuals(X, members)
        alive = survivors(R)
        X, R, members = X[:, alive], R[:, alive], members[alive]
        _note(history, R)
    return Posterior(X, R, members, history)


def _increment(A: Floats, S: Floats, D: Floats) -> Floats:
    """Through a matrix no larger than the smaller of N × N and N × observations."""
    if len(S) >= S.shape[1]:
        return A @ kalman_gain(S, D)
    return np.linalg.multi_dot([A, kalman_gain(S, np.eye(len(S))), D])


def _note(history: History, R: Floats) -> None:
    """Each update has the last result for its prior, so its cost starts as the misfit alone."""
    S, d = centred(R) / np.sqrt(R.shape[1] - 1), R.mean(axis=1, keepdims=True)
    w = kalman_gain(S, d)
    history.note(np.sum(R**2) / R.shape[1] / 2, np.sqrt(np.sum(w**2) + np.sum((S @ w) ** 2)))
