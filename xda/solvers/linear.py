"""The one solve of (H B Hᵀ + R) Z = D among all observations: direct if few, else iterative."""

from typing import NamedTuple

import numpy as np

from xda.arrays import Entries, Floats, Integers
from xda.covariance.observation_errors import ObservationErrors
from xda.errors import warn
from xda.kernels.dense import (
    cholesky,
    inverse_diagonal,
    one_blas_thread,
    solve_factored,
    solve_lower,
)
from xda.solvers.krylov import conjugate_gradients
from xda.solvers.panels import PanelMatrix, SparseInverse
from xda.solvers.skeleton import SkeletonMatrix

MOST_DIRECT = 3000  # observations
_MOST_ITERATIONS = 1000
_MANY_PAIRS = 1e8  # of correlated observations, from which a skeleton may pay
_WEAK = 30  # the background's variance over the observations'
_CROWD = 8  # observations at one position
# With the residual r, no increment is off by more than |R^−½ r| background standard deviations,
# by the Cauchy-Schwarz inequality.
PRECISION = 1e-6
NEGLIGIBLE = 1e-9  # a covariance, as a share of the observations' error variance


class Solution(NamedTuple):
    weights: Floats  # Z
    cost: Floats  # by iteration: the variational cost of the increments B Hᵀ Z
    gradient_norm: Floats  # by iteration: |R^−½ (D − (H B Hᵀ + R) Z)|
    factor: Floats | None  # Cholesky's, of H B Hᵀ + R, if the solve was direct


def solve_innovations(
    covariance: Entries,
    errors: ObservationErrors,
    D: Floats,
    points: Floats,
    period: Floats,
    reach: float,
    *,
    direct: bool = False,
    tolerance: float = PRECISION / 2,
) -> Solution:
    """For D (observation, k). `covariance` gives H B Hᵀ, which is negligible beyond `reach`."""

    def total(first: Integers, second: Integers) -> Floats:
        return covariance(first, second) + errors.entries(first, second)

    if direct or len(D) <= MOST_DIRECT:
        return _directly(total, errors, D)
    if not errors.groups and (first := _first_alike(covariance, points)) is not None:
        return _merged(covariance, errors, D, first, points, period, reach, tolerance)
    with one_blas_thread():
        posed = covariance, points, period, reach, NEGLIGIBLE * errors.least_variance
        matrix = PanelMatrix(*posed)
        skeleton = SkeletonMatrix.of(*posed) if matrix.pairs > _MANY_PAIRS else None
        matrix.keeps = skeleton is None  # which leaves it only a few products
        # With a skeleton the iterations are cheap, and with weak observations they are few.
        some = np.arange(0, len(D), 1 + len(D) // 256)
        is_weak = covariance(some, some).max() < _WEAK * errors.least_variance
        found = conjugate_gradients(
            lambda Z: matrix(Z) + errors.multiply(Z),
            D,
            tolerance=tolerance,
            iterations=_MOST_ITERATIONS,
            precondition=SparseInverse(total, points, period, rough=bool(skeleton and is_weak)),
            whiten=errors.whiten,
            likeness=None if skeleton is None else lambda Z: skeleton(Z) + errors.multiply(Z),
        )
    if not (found.converged or found.gradient_norm[-1] <= PRECISION):
        warn(
            f"The solve for {len(D):,} observations has not converged after {len(found.cost) - 1} "
            f"iterations: the analysis may be off by {found.gradient_norm[-1]:.2g} of the "
            "background error. Raise the smallest observation errors, or superob with qc=."
        )
    # The cost in state space is minus that in observation space, plus the duality gap.
    cost = found.gradient_norm**2 / 2 - found.cost
    return Solution(found.solution, cost, found.gradient_norm, None)


def _first_alike(covariance: Entries, points: Floats) -> Integers | None:
    """For each observation, the first that sees the same value. None if few repeat another."""
    _, position, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    first, order, ends = (
        np.arange(len(points)),
        np.argsort(position, kind="stable"),
        counts.cumsum(),
    )
    for end, count in zip(ends[counts >= _CROWD], counts[counts >= _CROWD], strict=True):
        rows = order[end - count : end]
        parts = np.array_split(rows, 1 + count // 64)
        variance = np.concatenate([covariance(each, each).diagonal() for each in parts])
        for _ in range(_CROWD):  # other variables may be observed there too
            difference = variance + variance[0] - 2 * covariance(rows[:1], rows)[0]
            alike = np.abs(difference) <= 1e-14 * variance[0]  # the difference has no variance
            first[rows[alike]] = rows[0]
            rows, variance = rows[~alike], variance[~alike]
            if not len(rows):
                break
    return first if np.mean(first != np.arange(len(first))) > 0.1 else None


def _merged(
    covariance: Entries,
    errors: ObservationErrors,
    D: Floats,
    first: Integers,
    points: Floats,
    period: Floats,
    reach: float,
    tolerance: float,
) -> Solution:
    """The same solution, from one weighted mean for all observations that are alike."""
    kept, group = np.unique(first, return_inverse=True)
    precision = errors.error**-2.0
    total = np.bincount(group, precision)
    share, means = (precision / total[group])[:, None], np.zeros((len(kept), D.shape[1]))
    np.add.at(means, group, share * D)
    found = solve_innovations(
        lambda rows, columns: covariance(kept[rows], kept[columns]),
        ObservationErrors(total**-0.5),
        means,
        points[kept],
        period,
        reach,
        tolerance=tolerance,
    )
    scatter = D - means[group]
    Z = share * found.weights[group] + precision[:, None] * scatter
    return Solution(
        Z, found.cost + precision @ (scatter**2).sum(axis=1) / 2, found.gradient_norm, None
    )


def _directly(total: Entries, errors: ObservationErrors, D: Floats) -> Solution:
    every = np.arange(len(D))
    factor = cholesky(len(D), lambda part: total(every[part], every))
    Z = solve_factored(factor, D)
    with one_blas_thread():
        residual = D - factor @ (factor.T @ Z)
    squares = np.array([np.sum(errors.whiten(each) ** 2) for each in (D, residual)])
    return Solution(Z, np.array([squares[0], np.sum(D * Z)]) / 2, np.sqrt(squares), factor)


def factored_dfs(factor: Floats, errors: ObservationErrors) -> float:
    """trace(H K) = n − trace((H B Hᵀ + R)⁻¹ R), from the factor of a direct solve."""
    if not errors.groups:
        return float(len(factor) - np.sum(inverse_diagonal(factor) * errors.error**2))
    root = solve_lower(factor, errors.colour(np.eye(len(factor))))
    return float(len(factor) - np.sum(root**2))


def negligible_correlation(variance: Floats, errors: ObservationErrors) -> float:
    """One too small to matter, given the background's variance at the observations."""
    independent = errors.least_variance / errors.error.min() ** 2
    ratio = float(np.max(variance / errors.error**2) / independent)
    return max(NEGLIGIBLE / max(ratio, 1.0), 1e-17)
