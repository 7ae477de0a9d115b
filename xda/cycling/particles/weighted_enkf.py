"""A particle filter with the stochastic EnKF as its proposal."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.cycling.base import Memory
from xda.cycling.batch import Batch
from xda.cycling.particles.bootstrap import ParticleFilter, Proposal, weighted_root
from xda.cycling.problem import Problem
from xda.cycling.roots import compressed
from xda.cycling.steps import Step
from xda.cycling.uncertainty import check_size
from xda.errors import XdaError
from xda.kernels.dense import exact_transform


@dataclass(frozen=True, kw_only=True)
class WeightedEnKF(ParticleFilter):
    """Members get the EnKF's update, and weights that make up for it (Papadakis et al. 2010).

    With the model error Q = L Lᵀ, a member is its run plus L v. The model has v ~ N(0, I). The
    EnKF has v ~ N(K d, (I − K S)(I − K S)ᵀ + K Kᵀ), where S = R^(−1/2) H L, d is the run's
    innovation in errors and K the gain. The weight gains the ratio of the two densities, which is
    right for any K, and so for any H and likelihood.
    """

    name: ClassVar[str] = "weighted_enkf"

    @property
    def _needs_errors(self) -> bool:  # type: ignore[override]
        return True

    def _start(self, problem: Problem) -> Memory:
        root, size = problem.covariance(self.model_error, "model_error"), problem.space.size
        most = max(len(step.rows) for step in problem.steps)
        check_size(size + most, max(size, most), "The proposal's covariance")
        if root.rank < size or not (root.deviation > 0).all():
            raise _singular()
        return super()._start(problem)

    def _propose(
        self, problem: Problem, step: Step, batch: Batch, runs: Floats, weights: Floats
    ) -> Proposal | None:
        if not step.moves:  # so there is no model error to move the members within
            return None
        L, inverse = problem.once("root and inverse", lambda: _root_and_inverse(problem))
        identity, S = np.eye(len(L)), batch.along(weights @ runs, L) / batch.error[:, None]
        F = compressed(np.hstack([inverse @ weighted_root(runs, weights), identity]))  # of P
        K = F @ exact_transform(S @ F, np.eye(len(S)))[0]
        scatter = compressed(np.hstack([identity - K @ S, K]))  # triangular
        noise = problem.random(step, 2).standard_normal(runs.shape)
        v = (batch.value - batch.observe(runs)) / batch.error @ K.T + noise @ scatter.T
        log_ratio = np.sum(noise**2 - v**2, axis=1) / 2 + np.log(np.abs(np.diag(scatter))).sum()
        return Proposal(runs + v @ L.T, log_ratio)


def _root_and_inverse(problem: Problem) -> tuple[Floats, Floats]:
    root = problem.covariance(problem.method.model_error, "model_error")
    L = compressed(root.factor)
    if np.linalg.cond(L / root.deviation[:, None]) > 1e7:
        raise _singular()
    return L, np.linalg.inv(L)


def _singular() -> XdaError:
    return XdaError(
        "weighted_enkf needs a model_error in every direction of the state, since a member that "
        'leaves them has no weight. Give every variable one, less correlated, or use method="pf".'
    )
