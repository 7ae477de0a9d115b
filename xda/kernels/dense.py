"""Dense linear algebra through LAPACK, in the symbols of `xda.kernels.ensemble`."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from xda.arrays import Floats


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


def exact_transform(S: Floats, D: Floats) -> tuple[Floats, float]:
    """G (N, N) such that x G is the increment, and the degrees of freedom for signal.

    With one innovation D (observation,) it is the ETKF's; with one for each member,
    (observation, member), it is the Kalman gain's. The SVD of S does not square its condition.
    """
    with one_blas_thread():
        U, s, Vt = np.linalg.svd(S, full_matrices=False)
        G = (Vt.T * (s / (1 + s * s))) @ (U.T @ D)
        if D.ndim == 1:
            G = G[:, None] + (Vt.T * (1 / np.sqrt(1 + s * s) - 1)) @ Vt
    return G, float(np.sum(s * s / (1 + s * s)))
