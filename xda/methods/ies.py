"""Gauss-Newton iterations in the prior ensemble's subspace, with a regression for H's slope.

With perturbed observations E this is EnRML (Raanes et al. 2019; Evensen et al. 2019): each member
minimizes ½ |z − z₀|² + ½ |r(z) − e|². Without them it is the IEnKS (Bocquet and Sakov 2014): the
mean minimizes that cost, and the anomalies get the symmetric square root.

Each step analyses the prior anew, with the innovations e − r(z) + G (z − z₀) and the slope G. Under
localization z differs from place to place, and each observation takes the z of its own place.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.errors import XdaError
from xda.kernels.dense import kalman_gain
from xda.methods.inverse import (
    InverseProblem,
    Iterative,
    LocalInverse,
    Posterior,
    Subspace,
    refitted,
    succeeded,
)
from xda.methods.letkf import weights_and_transform
from xda.options import check_number
from xda.solvers.gauss_newton import History, Linearization, aitken_length, gauss_newton

_MOST_BYTES = 500_000_000  # of Z, of which there are about six at a time
_PATIENCE = 3  # iterations


@dataclass(frozen=True, kw_only=True)
class IES(LocalInverse, Iterative):
    """Ensemble randomized maximum likelihood in the ensemble's subspace (Raanes et al. 2019).

    Each member minimizes ½ |z − z₀|² + ½ |r(z) − e|², where z are its coordinates in the prior's
    subspace, r its residuals and e its perturbations of the observations.

    Parameters
    ----------
    step : float
        The first and longest share of a Gauss-Newton step. Shorter ones are taken as needed.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> prior = xr.Dataset({"a": ("member", [-1.0, 0, 1])})
    >>> obs = pd.DataFrame({"value": [2.0], "error": [1.0]})
    >>> result = xda.invert(lambda ds: ds["a"], prior, obs, xda.IES())
    >>> float(result["analysis"]["a"].mean().round(3)), bool(result["diagnostics"]["converged"])
    (1.0, True)
    """

    name: ClassVar[str] = "ies"
    _perturbed: ClassVar[bool] = True

    step: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.step, "step")
        check_number(self.step, "step", "a share of the Gauss-Newton step", most=1)

    def _solve(self, problem: InverseProblem) -> Posterior:
        solver = _Solver(problem, self._perturbed, self.step, self.tolerance)
        point, history = gauss_newton(
            solver.first(), solver.linearize, self.max_iterations, finish=False
        )
        return Posterior(
            point.X[:, point.alive], point.R[:, point.alive], problem.members[point.alive], history
        )


@dataclass(frozen=True)
class _Point:
    """An ensemble that has been run. Members that are not alive ride along, and never count."""

    X: Floats
    Z: Floats  # (place, rank, N)
    R: Floats  # zero where not alive
    alive: Booleans
    G: Floats  # (observation, rank)
    D: Floats  # innovations of the prior: (observation, N), or one for all
    change: Floats  # of Z in a full step


class _Solver:
    def __init__(
        self, problem: InverseProblem, perturbed: bool, longest: float, tolerance: float
    ) -> None:
        self.longest = self.length = longest  # shares of a full step
        self.tolerance = tolerance
        self._target: Floats | None = None
        self.problem, self.local = problem, problem.local
        self.subspace = Subspace.of(problem.X)
        self.E = problem.perturbations(len(problem.members)) if perturbed else None
        self.rows: Sequence[slice | Integers] = [slice(None)]  # the observations at each place
        self.shares: Floats = np.ones(1)
        if self.local is not None:
            places, place = self.local.places
            if (size := len(places) * self.subspace.start.nbytes) > _MOST_BYTES:
                raise XdaError(
                    f"Localized iterations keep a matrix for each of the {len(places):,} observed "
                    f"positions: {size / 1e9:.1f} GB, where the limit is {_MOST_BYTES / 1e9} GB. "
                    'Use method="esmda", or fewer members or positions.'
                )
            self.rows = np.split(np.argsort(place), np.cumsum(np.bincount(place))[:-1])
            self.shares = self.local.shares
        self.unknowns = self.subspace.rank * self.shares.sum()

    def first(self) -> _Point:
        problem, start = self.problem, self.subspace.start
        Z = np.broadcast_to(start, (len(self.rows), *start.shape))
        G = np.zeros((len(problem.R), len(start)))
        return self._linearized(problem.X, Z, problem.R, succeeded(problem.R), G)

    def linearize(self, point: _Point) -> Linearization[_Point]:
        figures = self.cost(point, point.alive), self.gradient_norm(point, point.alive)
        return Linearization(*figures, self.has_converged, partial(self._step, point))

    def _step(self, point: _Point) -> _Point:
        """One that lowers neither the cost nor the gradient is taken back, and the next is halved.

        The slope is the ensemble's average, so the cost alone need not fall all the way.
        """
        self._target = self.target(point) if self._target is None else self._target
        trial = self.advance(point, self._target, self.length)
        if trial is None or not self.is_better(trial, point):
            self.length /= 2
            return point
        changes = (each.change[..., trial.alive] for each in (point, trial))
        self.length, self._target = min(aitken_length(self.length, *changes), self.longest), None
        return trial

    def advance(self, point: _Point, target: Floats, length: float) -> _Point | None:
        """None if most runs fail, which tells of the step rather than of the members."""
        X, Z = point.X + length * (target - point.X), point.Z + length * point.change
        R = np.full_like(point.R, np.nan)
        R[:, point.alive] = self.problem.residuals(
            X[:, point.alive], self.problem.members[point.alive]
        )
        alive = succeeded(R)
        if alive.sum() < max(point.alive.sum() / 2, 2):
            return None
        return self._linearized(X, Z, np.where(alive, R, 0), alive, point.G)

    def _linearized(self, X: Floats, Z: Floats, R: Floats, alive: Booleans, G: Floats) -> _Point:
        """Correcting the last slope keeps it along directions that only failed members had."""
        G, start = G.copy(), self.subspace.start
        D = -R if self.E is None else self.E - R
        for rows, own in zip(self.rows, Z, strict=True):
            G[rows] = refitted(G[rows], own[:, alive], R[rows][:, alive])
            D[rows] += G[rows] @ (own - start)
        D = D[:, alive].mean(axis=1) if self.E is None else D * alive
        point = _Point(X, Z, R, alive, G, D, Z)
        return replace(point, change=self._analysed(point) - Z)

    def _analysed(self, point: _Point) -> Floats:
        start, G, D = self.subspace.start, point.G, point.D
        if self.local is not None:
            return self.local.at_places(start, *self._scaled(point))
        if D.ndim == 2:
            return (start + kalman_gain(G, D))[None]
        w, T = weights_and_transform(G, D)
        return (w[:, None] + T @ start)[None]

    def _scaled(self, point: _Point) -> tuple[Floats, Floats]:
        scale = 1 / np.sqrt(len(point.alive) - 1)
        return point.G @ self.subspace.start * scale, point.D * scale

    def target(self, point: _Point) -> Floats:
        """X after a full step."""
        if self.local is None:
            return self.subspace.ensemble(point.Z[0] + point.change[0])
        return self.local.updated(self.problem.X, *self._scaled(point))

    def has_converged(self, history: History) -> bool:
        """Steps need not vanish: the slope is a regression, and local analyses share no cost.

        So it also ends when no length of step gains any more, once most of the way is behind.
        """
        cost, norm, tolerance = history.cost, history.gradient_norm, self.tolerance
        step = norm[-1] / np.sqrt(self.unknowns)
        level = len(cost) > _PATIENCE and all(
            each[-1] > (1 - tolerance) * min(each[:-_PATIENCE]) for each in (cost, norm)
        )
        near = step < (0.5 if self.local is None else 1) and norm[-1] < norm[0] / 4
        return len(cost) > 1 and bool(step <= tolerance or (level and near))

    def is_better(self, trial: _Point, point: _Point) -> bool:
        measures = self.cost, self.gradient_norm
        return any(each(trial, trial.alive) <= each(point, trial.alive) for each in measures)

    def cost(self, point: _Point, alive: Booleans) -> float:
        moved, R = (point.Z - self.subspace.start)[..., alive], point.R[:, alive]
        if self.E is None:
            moved, R = moved.mean(axis=2, keepdims=True), R.mean(axis=1, keepdims=True)
        else:
            R = R - self.E[:, alive]
        return float((self.shares @ np.sum(moved**2, axis=(1, 2)) + np.sum(R**2)) / R.shape[1] / 2)

    def gradient_norm(self, point: _Point, alive: Booleans) -> float:
        """In the inverse Hessian's metric: a full step's length in posterior spreads."""
        total = 0.0
        for rows, share, change in zip(self.rows, self.shares, point.change, strict=True):
            own = change[:, alive]
            total += share * np.sum(own**2) + np.sum((point.G[rows] @ own) ** 2)
        return float(np.sqrt(total / alive.sum()))
