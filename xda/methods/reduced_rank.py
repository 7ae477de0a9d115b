"""Kalman filters that keep only the leading directions of the covariance."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.errors import warn
from xda.kernels.dense import compressed
from xda.methods.families import Widened
from xda.methods.in_time import Memory, Problem
from xda.methods.kalman import Gaussian
from xda.options import check_count


@dataclass(frozen=True, kw_only=True)
class ReducedRank(Widened, Gaussian):
    """What the two share.

    Parameters
    ----------
    rank : int, optional
        How many directions to keep. By default, as many as background_error has.
    """

    rank: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rank is not None:
            check_count(self.rank, "rank")

    def _start(self, problem: Problem) -> Memory:
        root = problem.covariance(self.background_error, "background_error").factor
        return {
            "mean": problem.vector.vectors(problem.initial),
            "root": self._leading(problem, root),
        }

    def _units(self, problem: Problem) -> Floats:
        """(n, 1): each variable counts in units of its own initial error."""
        deviation = problem.covariance(self.background_error, "background_error").deviation
        return problem.once("units", lambda: problem.vector.sizes_of(deviation)[:, None])

    def _leading(self, problem: Problem, L: Floats) -> Floats:
        rank = self.rank or problem.covariance(self.background_error, "background_error").rank
        units = self._units(problem)
        U, s, _ = np.linalg.svd(L / units, full_matrices=False)
        kept: Floats = U[:, :rank] * s[:rank]
        self._check_loss(np.sum(kept**2, axis=1), np.sum((L / units) ** 2, axis=1), rank)
        return units * kept

    def _check_loss(self, kept: Floats, whole: Floats, rank: int) -> None:
        """From each value's variance. What is cut off counts as known, and ignores observations."""
        share, frozen = kept.sum() / (whole.sum() or 1), np.count_nonzero(kept < 0.01 * whole)
        if frozen or (whole.any() and share < 0.8):
            ending = f", and {frozen:,} of {len(kept):,} values keep next to none" * bool(frozen)
            warn(
                f"With rank {rank}, {self.name} keeps {share:.0%} of the variance{ending}. "
                "Observations cannot correct the rest. Raise rank, give correlated errors, or use "
                "'letkf'."
            )


@dataclass(frozen=True, kw_only=True)
class SEEK(ReducedRank):
    """The singular evolutive extended Kalman filter (Pham et al. 1998).

    The model carries the directions, and its error counts only within them.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> result = xda.cycle(model, model.initial([0.0]), obs, xda.SEEK(background_error=1, rank=1))
    >>> result["analysis"]["u"].values.ravel().round(3)
    array([1.5, 2. ])
    """

    name: ClassVar[str] = "seek"

    def _reduced(self, problem: Problem, L: Floats) -> Floats:
        if (noise := problem.model_error) is None:
            return L
        units = self._units(problem)
        U, within = np.linalg.qr(L / units)
        return units * U @ compressed(np.hstack([within, noise.transposed((U / units).T)]))


@dataclass(frozen=True, kw_only=True)
class RRSQRT(ReducedRank):
    """The reduced-rank square-root filter (Verlaan and Heemink 1997).

    The model's error adds directions, and the leading ones of all are kept.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> method = xda.RRSQRT(background_error=1, model_error=1, rank=1)
    >>> xda.cycle(model, model.initial([0.0]), obs, method)["analysis"]["u"].values.ravel().round(3)
    array([2.   , 2.625])
    """

    name: ClassVar[str] = "rrsqrt"

    def _start(self, problem: Problem) -> Memory:
        memory = super()._start(problem)
        self._with_model_error(problem, memory["root"])  # refuses one too large to add
        return memory

    def _reduced(self, problem: Problem, L: Floats) -> Floats:
        return self._leading(problem, self._with_model_error(problem, L))
