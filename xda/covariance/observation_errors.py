"""R, the covariance of the observations' errors: independent, or correlated within groups."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from xda import lengths
from xda.arrays import Floats, Integers
from xda.covariance import factorization
from xda.covariance.correlations import Correlation, Curve
from xda.errors import XdaError, suggestion
from xda.grids.space import Space
from xda.kernels.dense import one_blas_thread
from xda.kernels.distance import distances

# The entries of a symmetric matrix, for these rows and these columns.
Entries: TypeAlias = Callable[[Integers, Integers], Floats]


@dataclass(frozen=True, kw_only=True)
class ErrorCorrelation:
    """Errors of one variable and group correlate by share × correlation(distance / length_scale).

    length_scale: None correlates a whole group alike, as a common bias does.
    correlation, smoothness: as for the background's errors.
    by: the column whose equal values form the groups. A row with no value stands alone.
    share: the part of the error variance that is correlated.
    """

    length_scale: lengths.Length | None = None
    correlation: str | Curve = "exponential"
    smoothness: float = 1.5
    by: str | None = None
    share: float = 1.0

    def __post_init__(self) -> None:
        Correlation(self.correlation)
        lengths.split(self.smoothness, "obs_correlation's smoothness", "1.5")
        if not (isinstance(self.share, Real) and 0 <= self.share <= 1):
            raise XdaError(f"obs_correlation's share must be from 0 to 1; got {self.share!r}.")
        if not isinstance(self.by, str | None):
            raise XdaError(f"obs_correlation's by must name one column; got {self.by!r}.")
        if self.length_scale is not None:
            lengths.horizontal(self.length_scale, "obs_correlation's length_scale")
        elif self.share == 1:
            raise XdaError(
                "obs_correlation would make all errors of a group the same. Give it a "
                "length_scale, or a share below 1."
            )


ObsCorrelation: TypeAlias = ErrorCorrelation | Mapping[str, Any] | ArrayLike | None


def checked_correlation(option: ObsCorrelation) -> ErrorCorrelation | Floats | None:
    """The option `obs_correlation` as a model or a matrix."""
    if option is None or isinstance(option, ErrorCorrelation):
        return option
    if not isinstance(option, Mapping):
        return _checked_matrix(option)
    known = [each.name for each in fields(ErrorCorrelation)]
    for key in (key for key in option if key not in known):
        raise XdaError(f"obs_correlation has no key {key!r}. {suggestion(key, known)}")
    return ErrorCorrelation(**option)


def _checked_matrix(option: ArrayLike) -> Floats:
    try:
        matrix = np.asarray(option, dtype=np.float64)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise XdaError(
            "obs_correlation must be a square array over the table's rows, or a model such as "
            "{'length_scale': '50 km', 'by': 'track'}."
        )
    if not (np.allclose(matrix, matrix.T, 0, 1e-7) and np.allclose(matrix.diagonal(), 1, 0, 1e-6)):
        raise XdaError(
            "obs_correlation must be finite and symmetric, with ones on its diagonal. Divide a "
            "covariance by its standard deviations, and give those as the errors."
        )
    return matrix


def correlation_columns(option: ObsCorrelation) -> list[str]:
    """The columns of the table that the option needs."""
    by = option.get("by") if isinstance(option, Mapping) else getattr(option, "by", None)
    return [] if by is None else [by]


def check_correlation_fits(option: ObsCorrelation, rows: int, columns: Sequence[str]) -> None:
    """Against the table in long form."""
    for name in (name for name in correlation_columns(option) if name not in columns):
        raise XdaError(f"obs_correlation goes by {name!r}, no column. {suggestion(name, columns)}")
    if not isinstance(option, ErrorCorrelation | Mapping | None) and np.shape(option)[0] != rows:
        raise XdaError(
            f"obs_correlation has shape {np.shape(option)}, but there are {rows:,} observed "
            "values. Give it one row and column for each row of xda.read_observations(table)."
        )


class Rows(Protocol):
    """What R needs of the observations."""

    @property
    def row(self) -> Integers: ...
    @property
    def variable(self) -> Integers: ...
    @property
    def points(self) -> Floats: ...
    @property
    def error(self) -> Floats: ...
    @property
    def extras(self) -> Mapping[str, Floats]: ...


@dataclass(frozen=True)
class ObservationErrors:
    """R = E L Lᵀ E, with the errors E on a diagonal and one triangular L for each group.

    Its methods take arrays (observation,) or (observation, k).
    """

    error: Floats
    correlation: Entries | None = None
    groups: Sequence[tuple[Integers, Floats]] = ()  # the members, and their L

    @property
    def least_variance(self) -> float:
        """Of an error, given those before it in its group."""
        own = [np.min(self.error[members] * L.diagonal()) for members, L in self.groups]
        return float(min([self.error.min(), *own]) ** 2)

    def entries(self, first: Integers, second: Integers) -> Floats:
        """These rows and columns of R."""
        own = self.correlation(first, second) if self.correlation else first[:, None] == second
        return self.error[first, None] * own * self.error[second]

    def whiten(self, values: Floats) -> Floats:
        """(E L)⁻¹ values, whose errors are independent and of unit variance."""
        return self._by_group(factorization.whiten, (values.T / self.error).T)

    def colour(self, noise: Floats) -> Floats:
        """E L noise, which turns white noise into errors."""
        return (self._by_group(np.matmul, np.array(noise, np.float64)).T * self.error).T

    def multiply(self, values: Floats) -> Floats:
        """R values."""
        return self.colour(self._by_group(lambda L, x: L.T @ x, (values.T * self.error).T))

    def _by_group(self, operation: Callable[[Floats, Floats], Floats], values: Floats) -> Floats:
        with one_blas_thread():
            for members, factor in self.groups:
                values[members] = operation(factor, values[members])
        return values


def observation_errors(option: ObsCorrelation, found: Rows, space: Space) -> ObservationErrors:
    """R of these observations, in their order."""
    chosen = checked_correlation(option)
    if chosen is None:
        return ObservationErrors(found.error)
    if isinstance(chosen, ErrorCorrelation):
        labels = _labels(chosen, found)
        entries = _modelled(chosen, labels, found.points, space)
    else:
        labels, entries = np.zeros(len(found.row), np.int64), _looked_up(chosen, found.row)
    order = np.lexsort((found.row, labels))  # so that L does not depend on the order given
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    groups = [members for members in groups if len(members) > 1]
    if (size := sum(len(members) ** 2 for members in groups)) > factorization.MOST_DENSE**2:
        raise XdaError(
            f"obs_correlation ties up to {max(map(len, groups)):,} observations together, which "
            f"needs {8 * size / 1e9:,.1f} GB of memory; the limit is that of one group of "
            f"{factorization.MOST_DENSE:,}. Form smaller groups with by=, or thin the table."
        )
    factors = [(members, _factor(entries, members)) for members in groups]
    return ObservationErrors(found.error, entries, factors)


def _labels(model: ErrorCorrelation, found: Rows) -> Integers:
    group = found.extras[f"column:{model.by}"] if model.by else np.zeros(len(found.row))
    codes = np.unique(group, return_inverse=True)[1] * (found.variable.max() + 1) + found.variable
    return np.where(np.isnan(group), -1 - found.row, codes)


def _modelled(model: ErrorCorrelation, labels: Integers, points: Floats, space: Space) -> Entries:
    curve, scale = Correlation(model.correlation, model.smoothness), np.inf
    if model.length_scale is not None:
        option = "obs_correlation's length_scale"
        scale = lengths.horizontal(model.length_scale, option, space.has_length_units)

    def entries(first: Integers, second: Integers) -> Floats:
        shared = model.share * curve(distances(points[first], points[second], space.wrap) / scale)
        return np.where(
            first[:, None] == second, 1, shared * (labels[first, None] == labels[second])
        )

    return entries


def _looked_up(matrix: Floats, row: Integers) -> Entries:
    def entries(first: Integers, second: Integers) -> Floats:
        i, j = row[first, None], row[second]
        return np.where(i == j, 1, (matrix[i, j] + matrix[j, i]) / 2)

    return entries


def _factor(entries: Entries, members: Integers) -> Floats:
    problem = (
        "obs_correlation is not positive definite: some errors would follow exactly from others. "
        "Leave a part of them independent, as with share=0.9."
    )
    factor = factorization.cholesky(
        len(members), lambda part: entries(members[part], members), problem
    )
    if factor.diagonal().min() < 1e-6:
        raise XdaError(problem)
    return factor
