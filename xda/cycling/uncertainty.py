"""`background_error` and `model_error` as square roots L of a covariance B = L Lᵀ."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Floats
from xda.covariance.correlations import Correlation
from xda.covariance.description import Covariance
from xda.cycling.vectors import StateVector
from xda.errors import XdaError, suggestion
from xda.kernels.dense import one_blas_thread
from xda.kernels.distance import distances

Uncertainty: TypeAlias = (
    float | xr.DataArray | Mapping[str, float | xr.DataArray] | Floats | xr.Dataset | Covariance
)

MOST_VALUES = 5000  # of a full covariance: 200 MB, and about a minute to factorize


def check_size(rows: int, columns: int, what: str) -> None:
    if rows * columns > MOST_VALUES**2:
        raise XdaError(
            f"{what} would be a matrix of {rows:,} × {columns:,}; the limit is that of a state of "
            f"{MOST_VALUES:,} values. Use an ensemble method such as 'letkf', or 'seek' with an "
            "ensemble as its background_error."
        )


class Part(NamedTuple):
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
    parts: Sequence[Part]

    @cached_property
    def rank(self) -> int:
        return sum(part.rank for part in self.parts)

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


def root_of(value: Uncertainty, option: str, space: StateVector) -> Root:
    everything = slice(0, space.size)
    if isinstance(value, xr.Dataset):
        return Root(
            space.size, [Part(everything, np.ones(space.size), _anomalies(value, option, space))]
        )
    if isinstance(value, np.ndarray | list | tuple) and np.ndim(value):
        return Root(space.size, [Part(everything, *_matrix_root(value, option, space))])
    given = value.deviation if isinstance(value, Covariance) else value
    for key in given if isinstance(given, Mapping) else ():
        if key not in space.names:
            raise XdaError(f"{option} names {key!r}. {suggestion(key, space.names)}")
    parts = []
    for name, rows in space.slices.items():
        scale = _deviation(given, option, name, space)
        correlated = isinstance(value, Covariance) and scale.any()
        basis = _correlation_root(value, option, space, rows) if correlated else None  # type: ignore[arg-type]
        parts.append(Part(rows, scale, basis))
    return Root(space.size, parts)


def _deviation(given: Any, option: str, name: Hashable, space: StateVector) -> Floats:
    if isinstance(given, Mapping):
        if name not in given and option != "model_error":
            raise XdaError(
                f"{option} has no entry for {name!r}. Add one; 0 if it is known exactly."
            )
        given = given.get(name, 0.0)
    if isinstance(given, xr.DataArray):
        field = space.aligned(name, given, option)
    elif isinstance(given, numbers.Real | np.ndarray) and not isinstance(given, bool):
        field = xr.Variable((), np.float64(given))
    else:
        raise XdaError(
            f"{option} must be a standard deviation (a number or a DataArray), one for each "
            f"variable, a covariance matrix, an ensemble or an xda.Covariance; got {given!r}."
        )
    scale = space.spread_over(name, field).astype(np.float64)
    if not (np.isfinite(scale) & (scale >= 0)).all():
        raise XdaError(f"{option} of {name!r} must be finite and not negative.")
    return scale


def _anomalies(ensemble: xr.Dataset, option: str, space: StateVector) -> Floats:
    members = ensemble.sizes.get(space.member, 0)
    if members < 2 or any(
        name not in ensemble or space.member not in ensemble[name].dims for name in space.names
    ):
        raise XdaError(
            f"{option} as a Dataset is an ensemble: it needs every variable of the state, with two "
            f"members or more along {space.member!r}. For snapshots, rename(time={space.member!r})."
        )
    fields = {name: space.aligned(name, ensemble[name], option, True) for name in space.names}
    X = space.vectors(xr.Dataset(fields))
    if not np.isfinite(X).all():
        raise XdaError(f"{option} has missing values where the state has none. Fill them.")
    return (X - X.mean(axis=0)).T / np.sqrt(members - 1)  # type: ignore[no-any-return]


def _matrix_root(given: Any, option: str, space: StateVector) -> tuple[Floats, Floats]:
    check_size(space.size, space.size, option)
    B = np.asarray(given, dtype=np.float64)
    if B.shape != (space.size, space.size):
        raise XdaError(
            f"{option} as an array is a covariance matrix, of {space.size} × {space.size} for this "
            f"state; got the shape {B.shape}. Give standard deviations as a DataArray."
        )
    scale = np.sqrt(np.abs(np.diag(B)))
    unit = np.where(scale > 0, scale, 1)
    C = B / unit / unit[:, None]  # so that variables in small units are not lost to rounding
    basis = None
    if np.isfinite(C).all() and np.allclose(C, C.T, rtol=0, atol=1e-6):
        basis = _eigenvectors((C + C.T) / 2, 1e-6)
    if basis is None:
        raise XdaError(
            f"{option} is no covariance: it must be symmetric and positive semidefinite."
        )
    return scale, basis


def _correlation_root(
    given: Covariance, option: str, space: StateVector, rows: slice
) -> Floats | None:
    points = space.points[rows]
    if np.isnan(points).any():
        return None  # a parameter has no neighbours
    places, index = np.unique(points, axis=0, return_inverse=True)
    check_size(len(points), len(places), f"The correlation of {option}")
    scale = lengths.horizontal(given.length_scale, "length_scale", space.geometry.has_length_units)
    correlation = Correlation(given.correlation, given.smoothness)
    basis = _eigenvectors(correlation(distances(places, places, space.geometry.wrap) / scale), 1e-3)
    if basis is None:
        raise XdaError(
            f"The correlation of {option} is not positive definite on this grid. Use a named one, "
            "with a length_scale well below the period of a periodic grid."
        )
    return basis[index.ravel()]


def _eigenvectors(C: Floats, slack: float) -> Floats | None:
    """V Λ^½ without the null space; None if negative eigenvalues exceed this share of the trace."""
    with one_blas_thread():
        values, vectors = np.linalg.eigh(C)
    if -values[values < 0].sum() > slack * len(C):
        return None
    kept = values > 1e-15 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])  # type: ignore[no-any-return]
