"""A flow that carries particles from the prior to the posterior, with no adjoint.

In the coordinates z of the prior ensemble's subspace, the target is exp(−U) with
U = ½ |z|² + ½ β |r(z)|². The particles move along v = Σ c φ(z), for smooth functions φ, until
Stein's identity mean(∇φ − φ ∇U) = 0 holds for each (Liu and Wang 2016). The steps are Newton's on
the Kullback-Leibler divergence (Detommaso et al. 2018).

No smooth flow moves mass between separate modes. So where r is not linear, β rises from 0 to 1 in
stages, and resampling between them gives each mode its share.
"""

from dataclasses import dataclass

import numpy as np

from xda.arrays import Floats, Integers
from xda.cycling.inversion.gauss_newton import relaxed
from xda.cycling.inversion.problem import History, Problem, Solution, centred, refitted, survivors
from xda.cycling.inversion.subspace import Subspace
from xda.cycling.particles.features import Features, bump_count, choose_centres, whitening
from xda.cycling.particles.weights import effective_size, normalized, systematic
from xda.errors import XdaError

_MOST_NUMBERS = 50_000_000  # in an array of gradients
_STEPS_IN_A_STAGE = 3
_KEPT_IN_A_STAGE = 0.2  # effective size, as a share of the members
_RIDGE = 1e-5  # bumps overlap
_MOST_STRAIN = 0.75  # below one, a step keeps the particles in order
_SAMPLING_SHARE = 0.2
# In posterior spreads:
_JITTER = 0.3
_DIFFERENCE = 0.003


@dataclass(frozen=True)
class _Step:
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


def _newton(Z: Floats, R: Floats, J: Floats, centres: Integers) -> _Step:
    """In coordinates L⁻¹ z, with the Hessian at each particle taken as a multiple of I."""
    (rank, N), features, L = Z.shape, Features.at(Z, centres), _root(J)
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
    return _Step(L @ c.T @ phi, float(strain), *norms)


class _Cloud:
    """The particles, with the forward model's residuals R and their slopes J."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.subspace = problem, Subspace.of(problem.X)
        self.X, self.Z, self.R = problem.X, self.subspace.start, problem.R
        self.kept = np.arange(len(problem.members))
        self.centres: Integers = np.arange(0)
        rank, N = self.Z.shape
        self.J = np.zeros((len(self.R), rank, 1))
        unexplained = self._regress()
        self.curved = bump_count(rank, N) > 0 and np.sum(unexplained**2) / N > 1e-4
        if self.curved and max(len(self.R), rank + 96) * rank * N > _MOST_NUMBERS:
            raise XdaError(
                f"particle_flow cannot hold the slopes of {len(self.R):,} observations in {rank} "
                f'dimensions for {N:,} members. Use fewer of them, or method="ies".'
            )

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
            self.centres = choose_centres(self.Z)

    def newton(self, beta: float) -> _Step:
        J = self.J if len(self.centres) else self.J.mean(axis=2, keepdims=True)
        return _newton(self.Z, np.sqrt(beta) * self.R, np.sqrt(beta) * J, self.centres)

    def spread_evenly(self) -> None:
        """Hammersley's points make the first weights far more accurate than random ones would."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        (rank, N), random = self.Z.shape, self.problem.random
        rest = qmc.Halton(rank, seed=random).random(N).T[:-1]
        even = np.vstack([(np.arange(N) + 0.5) / N, rest])[:, np.argsort(np.argsort(self.Z[0]))]
        self.move(whitening(ndtri(even))[1], 0.0)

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
        self.centres = choose_centres(self.Z)
        return beta


def flow(problem: Problem, max_iterations: int, tolerance: float) -> Solution:
    cloud, history = _Cloud(problem), History(converged=False)
    beta, length, velocities = 1.0, 1.0, list[Floats]()
    if cloud.curved:
        cloud.spread_evenly()
        beta = cloud.next_stage(0.0)
    for iteration in range(max_iterations + 1):
        step, cost = cloud.newton(beta), np.sum(cloud.Z**2) + np.sum(cloud.R**2)
        history.note(float(cost) / len(cloud.kept) / 2, step.gradient_norm)
        settled = step.is_settled(tolerance, len(cloud.centres))
        history.converged = bool(settled and beta == 1 and iteration)
        if history.converged or iteration == max_iterations:
            break
        if beta < 1 and (settled or len(velocities) == _STEPS_IN_A_STAGE):
            beta, length, velocities = cloud.next_stage(beta), 1.0, []
            continue
        if velocities and velocities[-1].shape == step.velocity.shape:
            length = relaxed(length, velocities[-1], step.velocity)
        length = min(length, 1.0, _MOST_STRAIN / max(step.strain, 1e-9))
        velocities = [*velocities[-_STEPS_IN_A_STAGE:], step.velocity]
        cloud.move(cloud.Z + length * step.velocity, beta)
    return Solution(cloud.X, cloud.R, problem.members[cloud.kept], history)
