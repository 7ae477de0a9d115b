"""R, the covariance of the observations' errors: independent, or correlated within groups."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda import lengths
from xda.arrays import Entries, Floats, Integers
from xda.covariance.correlations import Correlation, Curve
from xda.errors import XdaError, suggestion
from xda.grids.space import Space
from xda.kernels.dense import MOST_DENSE, cholesky, log_density, one_blas_thread, solve_lower
from xda.kernels.distance import distances
from xda.observations.table import Observations, label


@dataclass(frozen=True, kw_only=True)
class ErrorCorrelation:
    """Errors of one variable and group correlate by share × correlation(distance / length_scale).

    It goes in the option `obs_correlation`. The errors' sizes come from the table or `obs_error`.

    Parameters
    ----------
    length_scale : float or str, optional
        None correlates a whole group alike, as a common bias does.
    correlation : str or callable
        As in `Covariance`.
    smoothness : float
        ν of the "matern" correlation.
    by : str, optional
        The column whose equal values form the groups. A row with no value stands alone.
    share : float
        The part of the error variance that is correlated.

    Examples
    --------
    Two reports that share half of their error variance move the mean by 2 / 1.75.

    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0, 1], "t": 2.0, "t_error": 1.0})
    >>> bias = xda.ErrorCorrelation(share=0.5)
    >>> ds.xda.analyze(obs, "etkf", obs_correlation=bias).t.mean("member").values.round(3)
    array([1.143, 1.143])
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


type ObsCorrelation = ErrorCorrelation | Mapping[str, Any] | ArrayLike | None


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
    except TypeError, ValueError:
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


def with_error_groups(option: ObsCorrelation, table: Observations) -> Observations:
    """With "error_group": each row's group in a model, or its row in a matrix.

    The column "step" parts the times of a run that are analysed together.
    """
    chosen = checked_correlation(option)
    if chosen is None:
        return table
    assert table.source is not None
    if isinstance(chosen, ErrorCorrelation):
        return table.assign(error_group=_groups(chosen, table, table.source))
    records = table.source.sizes.get("obs", 0)
    sizes = np.unique(table["step"], return_counts=True)[1] if "step" in table else len(table)
    if len(chosen) != records and np.any(len(chosen) != sizes):
        raise XdaError(
            f"obs_correlation has shape {chosen.shape}, but there are {records:,} observed "
            "values. Give it one row and column for each row of xda.read_observations(table)."
        )
    # In a cycle, a matrix over one time's rows serves every time.
    return table.assign(error_group=table.record if len(chosen) == records else table.row)


def _groups(model: ErrorCorrelation, table: Observations, source: xr.Dataset) -> Integers:
    column = np.zeros(len(table)) if model.by is None else table.reported(model.by)
    if column is None:
        raise XdaError(
            f"obs_correlation goes by {model.by!r}, no column. {suggestion(model.by, source)}"
        )
    blank = pd.isna(column) | (column.astype(object) == "")
    steps = [table["step"]] if "step" in table else []
    return np.where(blank, -1 - table.row, label(table.variable, column, *steps))


def ties_together(option: ObsCorrelation, parts: Sequence[Integers]) -> bool:
    """Whether a matrix over all records correlates some that are in different parts."""
    matrix, rows = checked_correlation(option), np.concatenate(parts)
    if not isinstance(matrix, np.ndarray) or rows.max(initial=0) >= len(matrix):
        return False
    return any(matrix[np.ix_(own, np.setdiff1d(rows, own))].any() for own in parts)


def error_correlation(option: ObsCorrelation, table: Observations) -> Entries | None:
    """Among these observations, or None if their errors are independent."""
    if option is None:
        return None
    chosen = checked_correlation(option) if isinstance(option, Mapping) else option
    if isinstance(chosen, ErrorCorrelation):
        return _modelled(chosen, table["error_group"], table.points, table.space)
    return _looked_up(np.asarray(chosen), table["error_group"])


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
    """Past its last row the matrix repeats along the diagonal."""

    def entries(first: Integers, second: Integers) -> Floats:
        (one, i), (other, j) = (divmod(row[each], len(matrix)) for each in (first[:, None], second))
        within = np.where(i == j, 1, (matrix[i, j] + matrix[j, i]) / 2)
        return np.where(one == other, within, 0)

    return entries


@dataclass(frozen=True)
class ObservationErrors:
    """R = E L Lᵀ E, with the errors E on a diagonal and one triangular L for each group.

    Its methods take arrays (observation,) or (observation, k).
    """

    error: Floats
    correlation: Entries | None = None
    groups: Sequence[tuple[Integers, Floats]] = ()  # the members, and their L

    @classmethod
    def of(cls, option: ObsCorrelation, table: Observations) -> Self:
        """For these observations, in their order."""
        entries = error_correlation(option, table) if len(table) else None
        if entries is None:
            return cls(table.error)
        is_model = isinstance(option, ErrorCorrelation | Mapping)
        labels = table["error_group"] if is_model else np.zeros(len(table), np.int64)
        order = np.lexsort((table.row, labels))  # so that L does not depend on the order given
        groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        groups = [members for members in groups if len(members) > 1]
        if (size := sum(len(members) ** 2 for members in groups)) > MOST_DENSE**2:
            raise XdaError(
                f"obs_correlation ties up to {max(map(len, groups)):,} observations together, "
                f"which needs {8 * size / 1e9:,.1f} GB of memory; the limit is that of one group "
                f"of {MOST_DENSE:,}. Form smaller groups with by=, or thin the table."
            )
        return cls(
            table.error, entries, [(each, correlation_factor(entries, each)) for each in groups]
        )

    @property
    def unit(self) -> Self:
        """The same correlation, with errors of one."""
        return replace(self, error=np.ones(len(self.error)))

    @property
    def least_variance(self) -> float:
        """Of an error, given those before it in its group."""
        own = [np.min(self.error[members] * L.diagonal()) for members, L in self.groups]
        return float(min([self.error.min(), *own]) ** 2)

    def entries(self, first: Integers, second: Integers) -> Floats:
        """These rows and columns of R."""
        if self.correlation is None:
            return np.where(first[:, None] == second, self.error[second] ** 2, 0.0)
        return self.error[first, None] * self.correlation(first, second) * self.error[second]

    def whiten(self, values: Floats) -> Floats:
        """(E L)⁻¹ values, whose errors are independent and of unit variance."""
        return self._by_group(solve_lower, (values.T / self.error).T)

    def whiten_transposed(self, values: Floats) -> Floats:
        """(E L)⁻ᵀ values."""
        return (
            self._by_group(partial(solve_lower, transposed=True), values.copy()).T / self.error
        ).T

    def colour(self, noise: Floats) -> Floats:
        """E L noise, which turns white noise into errors."""
        return (self._by_group(np.matmul, np.array(noise, np.float64)).T * self.error).T

    def multiply(self, values: Floats) -> Floats:
        """R values."""
        return self.colour(self._by_group(lambda L, x: L.T @ x, (values.T * self.error).T))

    def _by_group(self, operation: Callable[[Floats, Floats], Floats], values: Floats) -> Floats:
        for members, factor in self.groups:
            with one_blas_thread():
                values[members] = operation(factor, values[members])
        return values

    @property
    def log_volume(self) -> float:
        """½ log det R."""
        return float(
            np.log(self.error).sum() + sum(np.log(L.diagonal()).sum() for _, L in self.groups)
        )

    def log_evidence(self, value: Floats, members: Floats) -> float:
        """The log density of the values, in the Gaussian of H(x) (observation, member) and R."""
        mean = members.mean(axis=1)
        Y = (members - mean[:, None]) / np.sqrt(members.shape[1] - 1)
        return log_density(self.whiten(value - mean), self.whiten(Y)) - self.log_volume


def correlation_factor(entries: Entries, members: Integers) -> Floats:
    problem = (
        "obs_correlation is not positive definite: some errors would follow exactly from others. "
        "Leave a part of them independent, as with share=0.9."
    )
    factor = cholesky(len(members), lambda part: entries(members[part], members), problem)
    if factor.diagonal().min() < 1e-6:
        raise XdaError(problem)
    return factor
