"""Covariance matrices among observations, formed whole."""

from collections.abc import Callable

import numpy as np

from xda.arrays import Floats
from xda.errors import XdaError
from xda.kernels.dense import one_blas_thread

MOST_DENSE = 20_000  # observations; their matrix takes 3.2 GB

NOT_POSITIVE = (
    "The covariance among the observations is not positive definite. Use a named correlation or "
    "the Gaspari-Cohn taper, a length well below the period of a periodic grid, and observation "
    "errors above a millionth of the background's."
)


def check_dense(count: int, what: str, alternative: str) -> None:
    if count > MOST_DENSE:
        raise XdaError(
            f"{what} solves for all {count:,} observations at once, which needs "
            f"{8 * count**2 / 1e9:,.0f} GB of memory; the limit is {MOST_DENSE:,} observations. "
            f"{alternative}"
        )


def cholesky(size: int, rows: Callable[[slice], Floats], problem: str = NOT_POSITIVE) -> Floats:
    """The lower factor of the matrix whose rows are given, a few at a time to save memory."""
    import scipy.linalg

    matrix = np.empty((size, size))
    with one_blas_thread():
        for first in range(0, size, 256):
            matrix[first : first + 256] = rows(slice(first, first + 256))
        try:
            return scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError as error:
            raise XdaError(problem) from error


def whiten(factor: Floats, values: Floats) -> Floats:
    """L⁻¹ values."""
    from scipy.linalg import solve_triangular

    with one_blas_thread():
        return solve_triangular(factor, values, lower=True, check_finite=False)


def solve(factor: Floats, values: Floats) -> Floats:
    """(L Lᵀ)⁻¹ values."""
    from scipy.linalg import cho_solve

    with one_blas_thread():
        return np.ascontiguousarray(cho_solve((factor, True), values, check_finite=False))


def inverse_diagonal(factor: Floats) -> Floats:
    """The diagonal of (L Lᵀ)⁻¹."""
    from scipy.linalg.lapack import dtrtri

    with one_blas_thread():
        inverse, _ = dtrtri(factor, lower=1)
    return np.einsum("ij,ij->j", inverse, inverse)  # type: ignore[no-any-return]


def last_inverse_rows(factor: Floats, count: int) -> Floats:
    """The last rows of L⁻¹."""
    from scipy.linalg import solve_triangular

    ends = np.eye(len(factor), count, count - len(factor))
    with one_blas_thread():
        return solve_triangular(factor, ends, trans="T", lower=True, check_finite=False).T
