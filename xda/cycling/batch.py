"""One time's observations for methods that work on vectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array, Floats, Integers
from xda.cycling.observing import Observer, observed
from xda.cycling.probing import Caller
from xda.cycling.steps import Step
from xda.cycling.uncertainty import check_size
from xda.cycling.vectors import StateVector
from xda.methods import Method
from xda.observations.status import is_used
from xda.pipeline.plan import Plan
from xda.pipeline.screening import Observed, screen
from xda.pipeline.sources import Interpolated, Source


@dataclass(frozen=True)
class Operator:
    """H for all of a step's rows, NaN where there is none."""

    observer: Observer
    space: StateVector
    step: Step
    method: Method
    linear: tuple[Any, Floats] | None  # a sparse matrix, and 0 or NaN to add
    caller: Caller | None = None  # where there is no matrix

    def __call__(self, x: Floats) -> Floats:
        if self.linear is not None:
            return (self.linear[0] @ x.T).T + self.linear[1]  # type: ignore[no-any-return]
        assert self.caller is not None
        return self.caller(self._through_the_pipeline, x)

    def _through_the_pipeline(self, x: Floats) -> Floats:
        state = self.space.dataset(x, self.step.time)
        plan = self.observer.plan(state, self.step.rows, self.method, updates=False)
        values = observed(plan, plan.background.dataset).T
        return values if x.ndim == 2 else values[0]

    def along(self, x: Floats, root: Floats) -> Floats:
        """H′ root (row, k) at x, for the directions (n, k)."""
        if self.linear is not None:
            return self.linear[0] @ root + self.linear[1][:, None]  # type: ignore[no-any-return]
        assert self.caller is not None
        return self.caller.differences(self._through_the_pipeline, x, root.T).T


@dataclass(frozen=True)
class Batch:
    """The observations in use. `status` and `stated_error` cover all of the step's rows."""

    operator: Operator
    used: Integers  # among the step's rows
    value: Floats
    error: Floats
    points: Floats
    status: Integers
    stated_error: Floats

    def __len__(self) -> int:
        return len(self.used)

    @property
    def rows(self) -> Integers:
        return self.operator.step.rows[self.used]

    @property
    def variable(self) -> Array:
        matched = self.operator.observer.matched
        return np.array(matched.names, dtype=str)[matched.variable[self.rows]]

    @property
    def is_linear(self) -> bool:
        return self.operator.linear is not None

    def observe(self, x: Floats) -> Floats:
        return self.operator(x)[..., self.used]

    def jacobian(self, x: Floats) -> Any:
        """(m, n): sparse where H only interpolates, else by central differences."""
        if self.operator.linear is not None:
            matrix = self.operator.linear[0]
            return matrix if len(self) == matrix.shape[0] else matrix[self.used]
        check_size(len(x), len(x), "The derivative of an observation operator")
        return self.along(x, np.eye(len(x)))

    def along(self, x: Floats, root: Floats) -> Floats:
        return self.operator.along(x, root)[self.used]


def empty_batch(observer: Observer, space: StateVector, step: Step, method: Method) -> Batch:
    from scipy.sparse import csr_array

    none, rows = np.empty(0), np.arange(0)
    operator = Operator(observer, space, step, method, (csr_array((0, space.size)), none))
    return Batch(operator, rows, none, none, np.empty((0, 3)), rows, none)


def screened(
    operator: Operator, plan: Plan, mean_or_members: Floats, spread: Floats | None
) -> Batch:
    """Checks judge an innovation by the members' spread, so a stated one becomes two members."""
    values = np.atleast_2d(mean_or_members).T
    if spread is not None:
        values = values + np.nan_to_num(spread)[:, None] * np.array([-1, 1]) / np.sqrt(2)
    outcome, found = screen(plan.method, plan.screening, Observed(values))
    used = np.flatnonzero(is_used(outcome.status))
    order = np.argsort(found.row)
    columns = found.value[order], found.error[order], found.points[order]
    return Batch(operator, used, *columns, outcome.status, outcome.error)


def as_matrix(plan: Plan, space: StateVector) -> tuple[Any, Floats] | None:
    """H as a sparse matrix, if it only interpolates within the vector."""
    from scipy.sparse import csr_array

    found = _interpolating(plan.placement.sources, space)
    if found is None:
        return None
    parts = [_entries(source, space) for source in found]
    empty = np.arange(0), np.arange(0), np.empty(0)
    rows, columns, weights = (np.concatenate(each) for each in zip(empty, *parts, strict=True))
    matrix = csr_array((weights, (rows, columns)), shape=(plan.shape[0], space.size))
    return matrix, np.where(np.isin(np.arange(plan.shape[0]), rows), 0.0, np.nan)


def _interpolating(sources: Sequence[Source], space: StateVector) -> list[Interpolated] | None:
    plain = [
        each
        for each in sources
        if type(each) is Interpolated
        and each.stencil.levels is None
        and each.layout.name in space.names
    ]
    return plain if len(plain) == len(sources) else None


def _entries(source: Interpolated, space: StateVector) -> tuple[Integers, Integers, Floats]:
    """As in the pipeline, the weights of the corners that have a value are scaled to sum to one."""
    places: xr.Variable = space.places(source.layout.name)
    array = source.layout.arranged(places)[0]
    levels = array.shape[1] if source.layout.rows else 1
    time, level, node, weight = source.stencil.terms()
    index = np.broadcast_to(array.reshape(len(array), levels, -1)[time, level, node], weight.shape)
    index, weight = (each.reshape(len(source.rows), -1) for each in (index, weight))
    weight = np.where(index >= 0, weight, 0)
    total = weight.sum(axis=1, keepdims=True)
    row, corner = np.nonzero((weight > 0) & (total > 1e-9))
    columns: Array = index[row, corner]
    return source.rows[row], columns, weight[row, corner] / total[row, 0]
