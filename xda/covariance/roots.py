"""A covariance of a whole state vector, held as a square root L of B = L Lᵀ."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.errors import XdaError, suggestion
from xda.kernels.dense import one_blas_thread
from xda.labelled import Variable
from xda.state.fields import resolve_field
from xda.state.space import StateSpace
from xda.state.vector import StateVector

MOST_VALUES = 5000  # of a full covariance: 200 MB, and about a minute to factorize


class TooLarge(XdaError):
    """A matrix of the whole state is past the limit."""


def check_size(rows: int, columns: int, what: str) -> None:
    if rows * columns > MOST_VALUES**2:
        raise TooLarge(
            f"{what} would be a matrix of {rows:,} × {columns:,}; the limit is that of a state of "
            f"{MOST_VALUES:,} values. Use an ensemble method such as 'letkf', or 'seek' with an "
            "ensemble as its background_error."
        )


class Diagonal(NamedTuple):
    """A diagonal block of L: `scale` times `basis`, or times the identity."""

    rows: slice
    scale: Floats
    basis: Floats | None = None

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.scale)) if self.basis is None else self.basis.shape[1]


@dataclass(frozen=True)
class Root:
    size: int
    parts: Sequence[Diagonal]

    @cached_property
    def rank(self) -> int:
        return sum(part.rank for part in self.parts)

    @classmethod
    def of_deviations(cls, given: Any, option: str, vector: StateVector) -> Self:
        """With no correlation: a number or a field, or one of those for each variable."""
        for key in given if isinstance(given, Mapping) else ():
            if key not in vector.names:
                raise XdaError(f"{option} names {key!r}. {suggestion(key, vector.names)}")
        scale = vector.spread(
            {name: _deviation(given, option, name, vector.background) for name in vector.names}
        )
        for name, rows in vector.slices.items():
            if not (np.isfinite(scale[rows]) & (scale[rows] >= 0)).all():
                raise XdaError(f"{option} of {name!r} must be finite and not negative.")
        return cls(vector.size, [Diagonal(rows, scale[rows]) for rows in vector.slices.values()])

    @classmethod
    def of_factor(cls, L: Floats) -> Self:
        return cls(len(L), [Diagonal(slice(None), np.ones(len(L)), L)])

    @classmethod
    def of_matrix(cls, B: Floats, what: str, slack: float = 1e-6) -> Self:
        scale = np.sqrt(np.abs(np.diag(B)))
        unit = np.where(scale > 0, scale, 1)
        C = B / unit / unit[:, None]  # so that variables in small units are not lost to rounding
        is_symmetric = np.isfinite(C).all() and np.allclose(C, C.T, rtol=0, atol=1e-6)
        if (basis := eigenvectors((C + C.T) / 2, slack) if is_symmetric else None) is None:
            raise XdaError(
                f"{what} is no covariance: it must be symmetric and positive semidefinite."
            )
        return cls(len(B), [Diagonal(slice(None), scale, basis)])

    def apply(self, v: Floats) -> Floats:
        """L v, along the last axis."""
        x, first = np.zeros((*v.shape[:-1], self.size)), 0
        for part in self.parts:
            own, first = v[..., first : first + part.rank], first + part.rank
            if part.basis is None:
                x[..., part.rows][..., part.scale != 0] = own
            else:
                x[..., part.rows] = own @ part.basis.T
            x[..., part.rows] *= part.scale
        return x

    def transposed(self, x: Floats) -> Floats:
        """Lᵀ x, along the last axis."""
        scaled = [(x[..., part.rows] * part.scale, part) for part in self.parts]
        pieces = [
            own[..., part.scale != 0] if part.basis is None else own @ part.basis
            for own, part in scaled
        ]
        return np.concatenate(pieces, axis=-1)

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        return self.apply(random.standard_normal((count, self.rank)))

    @cached_property
    def deviation(self) -> Floats:
        lengths = (
            1 if each.basis is None else np.linalg.norm(each.basis, axis=1) for each in self.parts
        )
        return np.concatenate(
            [each.scale * own for each, own in zip(self.parts, lengths, strict=True)]
        )

    @cached_property
    def factor(self) -> Floats:
        check_size(self.size, self.rank, "The root of the covariance")
        return self.apply(np.eye(self.rank)).T

    @cached_property
    def matrix(self) -> Floats:
        check_size(self.size, self.size, "The covariance")
        return self.factor @ self.factor.T


def eigenvectors(C: Floats, slack: float) -> Floats | None:
    """V Λ^½ without the null space; None if negative eigenvalues exceed this share of the trace."""
    with one_blas_thread():
        values, vectors = np.linalg.eigh(C)
    if -values[values < 0].sum() > slack * len(C):
        return None
    kept = values > 1e-15 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])  # type: ignore[no-any-return]


def _deviation(given: Any, option: str, name: Hashable, background: StateSpace) -> Variable:
    if isinstance(given, Mapping):
        if name not in given and option != "model_error":
            raise XdaError(
                f"{option} has no entry for {name!r}. Add one; 0 if it is known exactly."
            )
        given = given.get(name, 0.0)
    is_name = isinstance(given, str) and given in background.dataset.variables
    if isinstance(given, bool) or not (
        is_name or isinstance(given, Real | np.ndarray | xr.DataArray)
    ):
        raise XdaError(
            f"{option} must be a standard deviation (a number or a DataArray), one for each "
            f"variable, a covariance matrix, an ensemble or an xda.Covariance; got {given!r}."
        )
    return resolve_field(option, given, background, name, signed=True)
