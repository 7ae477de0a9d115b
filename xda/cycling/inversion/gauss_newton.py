"""Gauss-Newton iterations in the prior ensemble's subspace, with a regression for H's slope.

With perturbed observations E this is EnRML (Raanes et al. 2019; Evensen et al. 2019): each member
minimizes ½ |z − z₀|² + ½ |r(z) − e|². Without them it is the IEnKS (Bocquet and Sakov 2014): the
mean minimizes that cost, and the anomalies get the symmetric square root.

Each step analyses the prior anew, with the innovations e − r(z) + G (z − z₀) and the slope G. Under
localization z differs from place to place, and each observation takes the z of its own place.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.cycling.inversion.problem import History, Problem, Solution, refitted, succeeded
from xda.cycling.inversion.subspace import Subspace
from xda.cycling.roots import weights_and_transform
from xda.errors import XdaError
from xda.kernels.dense import exact_transform

_MOST_BYTES = 500_000_000  # of Z, of which there are about six at a time
_PATIENCE = 3  # iterations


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


def minimize(
    problem: Problem, *, perturbed: bool, step: float, max_iterations: int, tolerance: float
) -> Solution:
    """A step that lowers neither the cost nor the gradient is taken back and halved.

    The slope is the ensemble's average, so the cost alone need not fall all the way.
    """
    solver, history, length = _Solver(problem, perturbed), History(converged=False), step
    point = solver.first()
    history.note(solver.cost(point, point.alive), solver.gradient_norm(point, point.alive))
    target: Floats | None = None
    for _ in range(max_iterations):
        target = solver.target(point) if target is None else target
        trial = solver.advance(point, target, length)
        if trial is None or not solver.is_better(trial, point):
            length /= 2
        else:
            changes = (each.change[..., trial.alive] for each in (point, trial))
            length = min(relaxed(length, *changes), step)
            point, target = trial, None
        history.note(solver.cost(point, point.alive), solver.gradient_norm(point, point.alive))
        if solver.has_converged(history, tolerance):
            history.converged = True
            break
    alive = point.alive
    return Solution(point.X[:, alive], point.R[:, alive], problem.members[alive], history)


def relaxed(length: float, before: Floats, after: Floats) -> float:
    """Aitken's length, from two full steps: it would cancel a step that changed linearly."""
    difference = before - after
    ratio = float(np.sum(before * difference) / (np.sum(difference**2) or 1.0))
    return length * (min(max(ratio, 0.5), 2.0) if ratio > 0 else 1.5)


class _Solver:
    def __init__(self, problem: Problem, perturbed: bool) -> None:
        self.problem, self.local = problem, problem.localization
        self.subspace = Subspace.of(problem.X)
        self.E = problem.perturbations(len(problem.members)) if perturbed else None
        self.rows: Sequence[slice | Integers] = [slice(None)]  # the observations at each place
        self.shares: Floats = np.ones(1)
        if self.local is not None:
            points, place = self.local.places
            if (size := len(points) * self.subspace.start.nbytes) > _MOST_BYTES:
                raise XdaError(
                    f"Localized iterations keep a matrix for each of the {len(points):,} observed "
                    f"positions: {size / 1e9:.1f} GB, where the limit is {_MOST_BYTES / 1e9} GB. "
                    'Use method="esmda", or fewer members or positions.'
                )
            self.rows = np.split(np.argsort(place), np.cumsum(np.bincount(place))[:-1])
            self.shares = self.local.shares
        self.freedom = self.subspace.rank * self.shares.sum()

    def first(self) -> _Point:
        problem, start = self.problem, self.subspace.start
        Z = np.broadcast_to(start, (len(self.rows), *start.shape))
        G = np.zeros((len(problem.R), len(start)))
        return self._linearized(problem.X, Z, problem.R, succeeded(problem.R), G)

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
            return self.local.updated_at(self.local.places[0], start[None], *self._scaled(point))
        if D.ndim == 2:
            return (start + exact_transform(G, D)[0])[None]
        w, T = weights_and_transform(G, D, np.ones(len(D)))
        return (w[:, None] + T @ start)[None]

    def _scaled(self, point: _Point) -> tuple[Floats, Floats]:
        scale = 1 / np.sqrt(len(point.alive) - 1)
        return point.G @ self.subspace.start * scale, point.D * scale

    def target(self, point: _Point) -> Floats:
        """X after a full step."""
        if self.local is None:
            return self.subspace.ensemble(point.Z[0] + point.change[0])
        return self.local.updated(self.problem.X, self.problem.members, *self._scaled(point))

    def has_converged(self, history: History, tolerance: float) -> bool:
        """Steps need not vanish: the slope is a regression, and local analyses share no cost.

        So it also ends when no length of step gains any more, once most of the way is behind.
        """
        cost, norm = history.cost, history.gradient_norm
        step = norm[-1] / np.sqrt(self.freedom)
        level = len(cost) > _PATIENCE and all(
            each[-1] > (1 - tolerance) * min(each[:-_PATIENCE]) for each in (cost, norm)
        )
        near = step < (0.5 if self.local is None else 1) and norm[-1] < norm[0] / 4
        return bool(step <= tolerance or (level and near))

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
