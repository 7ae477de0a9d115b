"""A flow that carries particles from the prior to the posterior, with no adjoint.

In the coordinates z of the prior ensemble's subspace, the target is exp(−U) with
U = ½ |z|² + ½ β |r(z)|². The particles move along v = Σ c φ(z), for smooth functions φ, until
Stein's identity mean(∇φ − φ ∇U) = 0 holds for each (Liu and Wang 2016). The steps are Newton's on
the Kullback-Leibler divergence (Detommaso et al. 2018).

No smooth flow moves mass between separate modes. So where r is not linear, β rises from 0 to 1 in
stages, and resampling between them gives each mode its share.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from xda.arrays import Floats, Integers
from xda.errors import XdaError
from xda.kernels.distance import distances
from xda.kernels.members import centred
from xda.kernels.resampling import effective_size, normalized, systematic
from xda.methods.in_time import Filter, Memory, Problem, Report, Step
from xda.methods.inverse import (
    InverseProblem,
    Iterative,
    Posterior,
    Subspace,
    finite_residuals,
    refitted,
    survivors,
)
from xda.solvers.gauss_newton import History, Linearization, aitken_length, gauss_newton

_MOST_NUMBERS = 50_000_000  # in an array of gradients
_STEPS_IN_A_STAGE = 3
_KEPT_IN_A_STAGE = 0.2  # effective size, as a share of the members
_RIDGE = 1e-5  # bumps overlap
_MOST_STRAIN = 0.75  # below one, a step keeps the particles in order
_SAMPLING_SHARE = 0.2
# In posterior spreads:
_JITTER = 0.3
_DIFFERENCE = 0.003


_MEMBERS_FOR_A_BUMP = 8
_OVERLAP = 2  # a bump's width reaches so many times its share of the particles


@dataclass(frozen=True, kw_only=True)
class ParticleFlow(Filter, Iterative):
    """Moves equally weighted members onto the posterior of a Gaussian prior and a nonlinear H.

    The prior has the ensemble's mean and covariance, as in Hu and van Leeuwen (2021). It works in
    `analyze`, `cycle` and `invert`, and is computed at once.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> prior = xr.Dataset({"a": ("member", [-1.0, 0, 1])})
    >>> obs = pd.DataFrame({"value": [2.0], "error": [1.0]})
    >>> result = xda.invert(lambda ds: ds["a"], prior, obs, xda.ParticleFlow())
    >>> float(result["analysis"]["a"].mean().round(1))
    1.0
    """

    name: ClassVar[str] = "particle_flow"
    _uses: ClassVar[tuple[str, ...]] = ("cycle", "invert", "analyze")
    _reasons: ClassVar[Mapping[str, str]] = {
        "localization": 'one flow moves whole members. Use "local_pf" or "ies".'
    }
    _ensemble: ClassVar[bool] = True

    max_iterations: int = 50

    def _solve(self, problem: InverseProblem) -> Posterior:
        cloud = _Cloud(problem, self.tolerance)
        _, history = gauss_newton(cloud, _Cloud.linearize, self.max_iterations, finish=False)
        return Posterior(cloud.X, cloud.R, problem.members[cloud.kept], history)

    def _start(self, problem: Problem) -> Memory:
        return {"members": problem.vector.vectors(problem.initial)}

    def _forecast(self, problem: Problem, memory: Memory, step: Step) -> Memory:
        return {
            "members": problem.with_model_error(
                step, problem.model.advance(memory["members"], step)
            )
        }

    def _analyse(self, problem: Problem, memory: Memory, step: Step) -> tuple[Memory, Report]:
        vector, inflation = (
            problem.vector,
            problem.inflation(step, lambda: (memory["members"], None)),
        )
        x = (
            inflation.widened_members(vector, memory["members"])
            if len(step.rows)
            else memory["members"]
        )
        if not len(misfit := problem.misfit(step, x)):
            return {"members": x}, problem.report(step, x, x, misfit)

        def residuals(X: Floats, members: Integers) -> Floats:
            return finite_residuals(misfit, vector.bound(X.T))

        members = np.arange(len(x))
        posterior = self._solve(
            InverseProblem(x.T, residuals(x.T, members), residuals, members, problem.random(step))
        )
        posterior.history.check(self.name, f" at time {step.time}")
        analysis = vector.bound(inflation.relaxed(x, posterior.X.T))
        return {"members": analysis}, problem.report(
            step, x, analysis, misfit, figures=posterior.history.figures()
        )


@dataclass(frozen=True)
class _Move:
    velocity: Floats  # (rank, N)
    strain: float  # the largest |∇v|
    gradient_norm: float  # in the inverse Hessian's metric
    moments_norm: float  # the same for the affine φ alone, which set the mean and covariance

    def is_settled(self, tolerance: float, bumps: int) -> bool:
        """Well below a random sample's residual, particles only trade places, and may for long."""
        rank, N = self.velocity.shape
        loose = max(tolerance, _SAMPLING_SHARE * np.sqrt(bumps / N))
        return bool(max(self.moments_norm / tolerance, self.gradient_norm / loose) <= np.sqrt(rank))


def _root(J: Floats) -> Floats:
    """L with L Lᵀ the inverse of U's mean Gauss-Newton Hessian; J is (observation, rank, N)."""
    curvature, axes = np.linalg.eigh(np.tensordot(J, J, ((0, 2), (0, 2))) / J.shape[2])
    return axes / np.sqrt(1 + np.maximum(curvature, 0))  # type: ignore[no-any-return]


def _newton(Z: Floats, R: Floats, J: Floats, centres: Integers) -> _Move:
    """In coordinates L⁻¹ z, with the Hessian at each particle taken as a multiple of I."""
    (rank, N), features, L = Z.shape, _Features.at(Z, centres), _root(J)
    phi, slopes, J = features.values, L.T @ features.gradients, L.T @ J
    stiffness = (np.sum(L**2) + np.sum(J**2, axis=(0, 1))) / rank
    pull = L.T @ Z + (np.einsum("orn,on->rn", J, R) if len(centres) else J[:, :, 0].T @ R)
    weight = (N - 1) / slopes.shape[2]  # so that covariances divide by N − 1
    stein, flat = weight * slopes.sum(axis=2) - phi @ pull.T, slopes.reshape(len(phi), -1)
    hessian = (phi * stiffness) @ phi.T + weight * flat @ flat.T
    ridge = np.where(np.arange(len(phi)) > rank, _RIDGE, 1e-13) * np.diag(hessian)
    hessian, affine = hessian + np.diag(ridge), slice(rank + 1)
    c = np.linalg.solve(hessian, stein)
    moments = np.linalg.solve(hessian[affine, affine], stein[affine]) * stein[affine]
    norms = np.sqrt(np.maximum([np.sum(c * stein), np.sum(moments)], 0) / N)
    strain = np.linalg.norm(np.tensordot(c, slopes, (0, 0)), 2, axis=(0, 1)).max()
    return _Move(L @ c.T @ phi, float(strain), *norms)


class _Cloud:
    """The particles, with the forward model's residuals R and their slopes J."""

    def __init__(self, problem: InverseProblem, tolerance: float) -> None:
        self.tolerance, self.beta, self.length = tolerance, 1.0, 1.0
        self.velocities: list[Floats] = []  # of this stage
        self.problem, self.subspace = problem, Subspace.of(problem.X)
        self.X, self.Z, self.R = problem.X, self.subspace.start, problem.R
        self.kept = np.arange(len(problem.members))
        self.centres: Integers = np.arange(0)
        rank, N = self.Z.shape
        self.J = np.zeros((len(self.R), rank, 1))
        unexplained = self._regress()
        self.curved = _bump_count(rank, N) > 0 and np.sum(unexplained**2) / N > 1e-4
        if self.curved and max(len(self.R), rank + 96) * rank * N > _MOST_NUMBERS:
            raise XdaError(
                f"particle_flow cannot hold the slopes of {len(self.R):,} observations in {rank} "
                f'dimensions for {N:,} members. Use fewer of them, or method="ies".'
            )
        if self.curved:
            self.spread_evenly()
            self.beta = self.next_stage(0.0)

    def linearize(self) -> Linearization[_Cloud]:
        move, cost = self.newton(self.beta), float(np.sum(self.Z**2) + np.sum(self.R**2))
        is_settled = move.is_settled(self.tolerance, len(self.centres))

        def is_last(history: History) -> bool:
            return is_settled and self.beta == 1 and len(history.cost) > 1

        return Linearization(
            cost / len(self.kept) / 2,
            move.gradient_norm,
            is_last,
            partial(self._take, move, is_settled),
        )

    def _take(self, move: _Move, is_settled: bool) -> _Cloud:
        if self.beta < 1 and (is_settled or len(self.velocities) == _STEPS_IN_A_STAGE):
            self.beta, self.length, self.velocities = self.next_stage(self.beta), 1.0, []
            return self
        if self.velocities and self.velocities[-1].shape == move.velocity.shape:
            self.length = aitken_length(self.length, self.velocities[-1], move.velocity)
        self.length = min(self.length, 1.0, _MOST_STRAIN / max(move.strain, 1e-9))
        self.velocities = [*self.velocities[-_STEPS_IN_A_STAGE:], move.velocity]
        self.move(self.Z + self.length * move.velocity, self.beta)
        return self

    def _regress(self) -> Floats:
        """One slope for all. Directions that only failed members had keep their last."""
        G = self.J[:, :, 0]
        G[:] = refitted(G, self.Z, self.R)
        return centred(self.R) - G @ centred(self.Z)

    def _run(self, Z: Floats) -> tuple[Floats, Floats]:
        prior, start = self.subspace.prior[:, self.kept], self.subspace.start[:, self.kept]
        X = prior + self.subspace.basis @ (Z - start)
        return X, self.problem.residuals(X, self.problem.members[self.kept])

    def move(self, Z: Floats, beta: float) -> None:
        """Slopes come from forward differences, a small share of the posterior's spread wide."""
        X, R = self._run(Z)
        J, checked = self.J, R
        if self.curved:
            offsets = _DIFFERENCE * _root(np.sqrt(beta) * J)
            changes = np.stack([self._run(Z + each[:, None])[1] - R for each in offsets.T], axis=1)
            J, checked = np.linalg.inv(offsets).T @ changes, changes.sum(axis=1)
        alive = survivors(checked)
        self.X, self.Z, self.R, self.kept = X[:, alive], Z[:, alive], R[:, alive], self.kept[alive]
        if not self.curved:
            self._regress()
            return
        self.J = J[:, :, alive]
        if not alive.all():
            self.centres = _choose_centres(self.Z)

    def newton(self, beta: float) -> _Move:
        J = self.J if len(self.centres) else self.J.mean(axis=2, keepdims=True)
        return _newton(self.Z, np.sqrt(beta) * self.R, np.sqrt(beta) * J, self.centres)

    def spread_evenly(self) -> None:
        """Hammersley's points make the first weights far more accurate than random ones would."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        (rank, N), random = self.Z.shape, self.problem.random
        rest = qmc.Halton(rank, seed=random).random(N).T[:-1]
        even = np.vstack([(np.arange(N) + 0.5) / N, rest])[:, np.argsort(np.argsort(self.Z[0]))]
        self.move(_whitening(ndtri(even))[1], 0.0)

    def next_stage(self, beta: float) -> float:
        """Raise β as far as the weights allow, resample, and part the copies."""
        misfit, random, rise = np.sum(self.R**2, axis=0) / 2, self.problem.random, 1 - beta
        weights = np.exp(normalized(-rise * misfit)[0])
        while effective_size(weights) < _KEPT_IN_A_STAGE * len(weights):
            rise *= 0.8
            weights = np.exp(normalized(-rise * misfit)[0])
        beta, order = 1.0 if rise == 1 - beta else beta + rise, np.argsort(self.Z[0])
        drawn = order[systematic(weights[order], random)]
        self.J, is_copy = self.J[:, :, drawn], np.diff(drawn, prepend=-1) == 0
        noise = _root(np.sqrt(beta) * self.J) @ random.standard_normal(self.Z.shape) * is_copy
        self.move((self.Z[:, drawn] + _JITTER * noise)[:, np.argsort(order)], beta)
        self.centres = _choose_centres(self.Z)
        return beta


# The smooth functions φ: the affine ones, and Gaussian bumps


def _bump_count(rank: int, members: int) -> int:
    """As many as the members can support, beyond those that the affine functions take up."""
    count = min(24 * rank, 96, (members - rank - 1) // _MEMBERS_FOR_A_BUMP)
    return count if count > rank + 1 else 0


def _whitening(Z: Floats) -> tuple[Floats, Floats]:
    """The symmetric W that gives the anomalies unit covariance, and W times them."""
    U, s, Vt = np.linalg.svd(centred(Z) / np.sqrt(Z.shape[1] - 1), full_matrices=False)
    kept = s > 1e-12 * s[0]
    U, s, Vt = U[:, kept], s[kept], Vt[kept]
    return (U / s) @ U.T, np.sqrt(Z.shape[1] - 1) * U @ Vt


def _choose_centres(Z: Floats) -> Integers:
    """One from each of equally full boxes, so that bumps are narrow where the particles crowd."""
    count, V = _bump_count(*Z.shape), _whitening(Z)[1]
    boxes = [np.arange(Z.shape[1])] if count else []
    while len(boxes) < count:
        box = boxes.pop(0)
        along = V[V[:, box].var(axis=1).argmax(), box]
        boxes += np.array_split(box[np.argsort(along, kind="stable")], 2)
    return np.array([box[np.sum(centred(V[:, box]) ** 2, axis=0).argmin()] for box in boxes], int)


@dataclass(frozen=True)
class _Features:
    values: Floats  # (feature, N)
    gradients: Floats  # (feature, rank, N); without bumps, one column serves all particles

    @classmethod
    def at(cls, Z: Floats, centres: Integers) -> _Features:
        (W, V), (rank, N) = _whitening(Z), Z.shape
        values = np.vstack([np.ones(N), V])
        gradients = np.vstack([np.zeros(rank), W])[:, :, None]
        if not len(centres):
            return cls(values, gradients)
        apart = distances(V[:, centres].T, V.T, np.full(rank, np.inf))
        reach = min(_OVERLAP * N // len(centres), N - 1)
        width = np.maximum(np.partition(apart, reach, axis=1)[:, reach, None], 1e-9)
        bumps = np.exp(-0.5 * (apart / width) ** 2)
        towards = (W @ V)[:, centres].T[:, :, None] - W @ V
        slopes = [np.repeat(gradients, N, axis=2), towards * (bumps / width**2)[:, None]]
        return cls(np.vstack([values, bumps]), np.concatenate(slopes))
