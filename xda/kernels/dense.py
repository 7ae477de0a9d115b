"""Dense linear algebra through LAPACK, on one thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from xda.arrays import Floats
from xda.errors import XdaError

MOST_MEMBERS = 10_000  # where a matrix among them is formed, of 0.8 GB
MANY_MEMBERS = 2000  # where that is done for each column
MOST_DENSE = 20_000  # observations; their matrix takes 3.2 GB
NOT_POSITIVE = (
    "The covariance among the observations is not positive definite. Use a named correlation or "
    "the Gaspari-Cohn taper, a length well below the period of a periodic grid, and observation "
    "errors above a millionth of the background's."
)


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (it brings its own BLAS, which must be loaded to be found)

    return ThreadpoolController()


class _OneThread:
    """Some BLAS count threads for the process, and others for each calling thread.

    So every thread sets the limit when it comes, and only the last to leave restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users: list[int] = []
        self._first: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        user = threading.get_ident()
        with self._lock:
            if user not in self._users:
                limit = _controller().limit(limits=1, user_api="blas")
                self._first = self._first if self._users else limit
                _hand_over()
            self._users.append(user)
        try:
            yield
        finally:
            with self._lock:
                self._users.remove(user)
                if not self._users:
                    self._first.restore_original_limits()
                    _hand_over()


def _hand_over() -> None:
    """threadpoolctl ignores other threads until the one that set a limit leaves a `with`."""
    with _controller().limit(limits=None):
        pass


# Threaded BLAS would round differently from machine to machine, and crowd dask's workers.
one_blas_thread = _OneThread()


def kalman_gain(S: Floats, D: Floats) -> Floats:
    """(I + Sᵀ S)⁻¹ Sᵀ D, for D (observation, k). The SVD of S does not square its condition."""
    with one_blas_thread():
        U, s, Vt = np.linalg.svd(S, full_matrices=False)
        return (Vt.T * (s / (1 + s * s))) @ (U.T @ D)


def ensemble_dfs(S: Floats) -> float:
    """The degrees of freedom for signal, trace(I − (I + Sᵀ S)⁻¹)."""
    with one_blas_thread():
        s = np.linalg.svd(S, compute_uv=False)
    return float(np.sum(s * s / (1 + s * s)))


def log_density(d: Floats, S: Floats) -> float:
    """log N(d; 0, I + S Sᵀ), for S (observation, k)."""
    U, s, _ = np.linalg.svd(S, full_matrices=False)
    within = U.T @ d
    misfit = np.sum((d - U @ within) ** 2) + np.sum(within**2 / (1 + s * s))
    return float(-0.5 * (misfit + np.log1p(s * s).sum() + len(d) * np.log(2 * np.pi)))


def compressed(L: Floats) -> Floats:
    """A root of the same covariance with no more columns than rows."""
    return L if L.shape[1] <= len(L) else np.transpose(np.linalg.qr(L.T, mode="r"))


def check_members(members: int, what: str, limit: int = MOST_MEMBERS) -> None:
    if members > limit:
        raise XdaError(
            f"{what} needs a matrix of members × members, and takes {limit:,} members at most; "
            f"got {members:,}. Use fewer, or a plain letkf, enkf, denkf or eakf with a radius."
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


def solve_lower(factor: Floats, values: Floats, transposed: bool = False) -> Floats:
    """L⁻¹ values, or L⁻ᵀ values."""
    from scipy.linalg import solve_triangular

    with one_blas_thread():
        return solve_triangular(
            factor, values, "T" if transposed else "N", lower=True, check_finite=False
        )


def explained_variance(factor: Floats, covariances: Floats) -> Floats:
    """cᵀ (L Lᵀ)⁻¹ c for each c along the first axis."""
    whitened = solve_lower(factor, covariances.reshape(len(factor), -1))
    return (whitened**2).sum(axis=0).reshape(covariances.shape[1:])


def solve_factored(factor: Floats, values: Floats) -> Floats:
    """(L Lᵀ)⁻¹ values."""
    from scipy.linalg import cho_solve

    with one_blas_thread():
        return np.ascontiguousarray(cho_solve((factor, True), values, check_finite=False))


def inverse_diagonal(factor: Floats) -> Floats:
    """The diagonal of (L Lᵀ)⁻¹."""
    from scipy.linalg.lapack import dtrtri

    with one_blas_thread():
        inverse, _ = dtrtri(np.asarray(factor, np.float64), lower=1)
    return np.einsum("ij,ij->j", inverse, inverse)  # type: ignore[no-any-return]


def last_inverse_rows(factor: Floats, count: int) -> Floats:
    """The last rows of L⁻¹."""
    from scipy.linalg.blas import dtrsm

    ends = np.eye(count, len(factor), len(factor) - count, order="F")
    with one_blas_thread():
        return dtrsm(1.0, np.asarray(factor, np.float64), ends, side=1, lower=1, overwrite_b=1)
