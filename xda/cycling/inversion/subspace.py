"""Coordinates in which the prior ensemble has mean zero and unit covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xda.arrays import Floats
from xda.cycling.inversion.problem import centred
from xda.errors import XdaError

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Subspace:
    """X = prior + basis (Z − start), with rank = min(values, N − 1) coordinates or fewer.

    With fewer values than members, regressing on Z leaves out the part of H(x) that is nonlinear,
    which the members' own weights would take for signal (Evensen et al. 2019).
    """

    prior: Floats  # (value, N)
    basis: Floats  # (value, rank)
    start: Floats  # (rank, N)

    @classmethod
    def of(cls, X: Floats) -> "Subspace":
        A, N = centred(X), X.shape[1]
        triangle: Any = np.empty((0, N))
        for first in range(0, len(A), _ROWS_AT_ONCE):
            rows = A[first : first + _ROWS_AT_ONCE]
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)  # so that units do not matter
            triangle = np.vstack([triangle, rows / np.where(lengths > 0, lengths, 1)])
            triangle = np.linalg.qr(triangle, mode="r") if len(triangle) > N else triangle
        _, s, Vt = np.linalg.svd(triangle, full_matrices=False)
        start = np.sqrt(N - 1) * Vt[s > 1e-10 * s.max(initial=0)]
        if not len(start):
            raise XdaError("All members are the same, so none can move. Give them some spread.")
        return cls(X, A @ start.T / (N - 1), start)

    @property
    def rank(self) -> int:
        return len(self.start)

    def ensemble(self, Z: Floats) -> Floats:
        return self.prior + self.basis @ (Z - self.start)
