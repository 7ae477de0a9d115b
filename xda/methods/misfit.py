"""One time's observations, as a method that works on vectors sees them."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from xda.arrays import Floats, Integers
from xda.covariance.observation_errors import ObservationErrors
from xda.covariance.roots import check_size
from xda.kernels.dense import log_density
from xda.observations.table import Observations
from xda.state.transforms import Transform, spread_in_units


@dataclass(frozen=True)
class VectorOperator:
    """H for all of one time's rows; NaN where there is none.

    Values are in the rows' own units, and derivatives on the scales of their transforms.
    """

    predict: Callable[[Floats], Floats]  # from (n,) or (member, n)
    along: Callable[[Floats, Floats], Floats]  # H′ at x, from directions (n, k) to (row, k)
    matrix: Any = None  # sparse, where H only interpolates

    @classmethod
    def linear(cls, matrix: Any, offset: Floats) -> Self:
        """The offset is 0 or NaN."""
        return cls(
            lambda x: (matrix @ x.T).T + offset,
            lambda _, root: matrix @ root + offset[:, None],
            matrix,
        )

    def moments(
        self, x: Floats, root: Floats | None = None, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Mean and spread of H: of members with these weights, or of one x with this root."""
        values = self.predict(x)
        if x.ndim == 1:
            return values, np.nan * values if root is None else np.linalg.norm(
                self.along(x, root), axis=1
            )
        w = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
        mean = w @ values
        return mean, np.sqrt(w @ (values - mean) ** 2 * len(x) / max(len(x) - 1, 1))


def on_scales(
    transforms: Mapping[Hashable, Transform], table: Observations, values: Floats
) -> Floats:
    """Transform values (..., row) of this table in place."""
    for name in transforms.keys() & table.names:
        rows = table.rows_of(name)
        with np.errstate(all="ignore"):
            values[..., rows] = transforms[name].forward(values[..., rows])
    return values


@dataclass(frozen=True)
class Misfit:
    """R^(−1/2) (y − H x), and its derivative.

    It sees to the checks, transforms, superobservations and correlated errors. To a method, the
    errors are independent and of unit variance.
    """

    time: Any
    operator: VectorOperator
    verdicts: Observations  # every row
    used: Observations  # on the transforms' scales
    R: ObservationErrors
    transforms: Mapping[Hashable, Transform]

    def __len__(self) -> int:
        return len(self.used)

    @cached_property
    def _averaging(self) -> Any:
        """From all rows to superobservations, if there are any."""
        from scipy.sparse import csr_array

        if (own := self.used.shared.get("averaging")) is None:
            return None
        return csr_array((own.share, (own.box, own.row)), shape=(len(self), len(self.verdicts)))

    def _chosen(self, values: Any) -> Any:
        """From (row, ...) to (used, ...)."""
        if self._averaging is not None:
            return self._averaging @ values
        return values if len(self) == len(self.verdicts) else values[self.used.row]

    def _transformed(self) -> Iterator[tuple[Transform, Integers]]:
        for name in self.transforms.keys() & self.verdicts.names:
            yield self.transforms[name], self.verdicts.rows_of(name)

    def moments(
        self, x: Floats, root: Floats | None, weights: Floats | None
    ) -> tuple[Floats, Floats]:
        """The operator's, with the spread that a Gaussian on a transform's scale has in units."""
        mean, spread = self.operator.moments(x, root, weights)
        if x.ndim == 1:
            for transform, rows in self._transformed():
                spread[rows] = spread_in_units(transform, spread[rows], mean[rows])
        return mean, spread

    def observe(self, x: Floats) -> Floats:
        """H x (..., used), on the transforms' scales."""
        values = on_scales(self.transforms, self.verdicts, self.operator.predict(x))
        return self._chosen(values.T).T  # type: ignore[no-any-return]

    def __call__(self, x: Floats) -> Floats:
        """(used,), or for members (member, used)."""
        return self.whiten(self.used.value - self.observe(x))

    def whiten(self, values: Floats, transposed: bool = False) -> Floats:
        """R^(−1/2) or its transpose, along the last axis."""
        if not self.R.groups:
            return values / self.R.error
        product = self.R.whiten_transposed if transposed else self.R.whiten
        return product(values.reshape(-1, len(self)).T).T.reshape(values.shape)

    def _slopes(self, x: Floats, root: Floats) -> Floats:
        return self._chosen(self.operator.along(x, root))  # type: ignore[no-any-return]

    def along(self, x: Floats, root: Floats) -> Floats:
        """R^(−1/2) H′ root (used, k) at x."""
        return self.R.whiten(self._slopes(x, root))

    @property
    def is_linear(self) -> bool:
        return self.operator.matrix is not None

    def jacobian(self, x: Floats) -> Any:
        """H′ (used, n), not whitened: sparse where H only interpolates, else by differences."""
        if self.is_linear:
            return self._chosen(self.operator.matrix)
        check_size(len(x), len(x), "The derivative of an observation operator")
        return self._slopes(x, np.eye(len(x)))

    def log_evidence(self, d: Floats, S: Floats) -> float:
        """The log density of the observations, from the whitened innovation and root of H P Hᵀ."""
        return log_density(d, S) - self.R.log_volume
