"""Where H(x) comes from, for each group of observations."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xda.arrays import Floats, Integers
from xda.observations.derived import Operator, call
from xda.observations.stencils import Stencil
from xda.pipeline.gathering import gather
from xda.pipeline.tasks import Promise, Tasks
from xda.state.space import Layout


class Source(Protocol):
    @property
    def rows(self) -> Integers: ...

    def observe(self, tasks: Tasks, state: xr.Dataset, inflation: float) -> Promise:
        """H (row, member) of the state with its anomalies multiplied by `inflation`."""


@dataclass(frozen=True)
class Interpolated:
    stencil: Stencil
    layout: Layout

    @property
    def rows(self) -> Integers:
        return self.stencil.rows

    def observe(self, tasks: Tasks, state: xr.Dataset, inflation: float) -> Promise:
        values = gather(tasks, self.stencil, self.layout, state.variables[self.layout.name])
        return values if inflation == 1 else tasks.add("inflate", _inflated, values, inflation)


@dataclass(frozen=True)
class Derived(Interpolated):
    """An operator's field, interpolated."""

    operator: Operator
    read: Sequence[Layout]
    known: tuple[xr.Dataset, xr.DataArray]  # a state, and the field that it gave

    def observe(self, tasks: Tasks, state: xr.Dataset, inflation: float) -> Promise:
        if inflation != 1:
            state = state.copy()
            for layout in (each for each in self.read if each.member is not None):
                variable = state[layout.name].astype(np.float64)
                anomalies = variable - variable.mean([layout.member], skipna=False)
                state[layout.name] = variable.copy(
                    data=(variable + (inflation - 1) * anomalies).data
                )
        name = str(self.layout.name)
        field = self.known[1] if state is self.known[0] else call(name, self.operator, state)
        return gather(tasks, self.stencil, self.layout, field.variable)


@dataclass(frozen=True)
class Pointwise:
    """An operator on variables of different grids, each first interpolated to the observations."""

    rows: Integers
    name: str
    operator: Operator
    inputs: Mapping[Hashable, Sequence[Interpolated]]
    member: Hashable | None
    members: int

    def observe(self, tasks: Tasks, state: xr.Dataset, inflation: float) -> Promise:
        shape = (int(self.rows.max()) + 1, self.members)
        values = [observe(tasks, each, state, shape, inflation) for each in self.inputs.values()]
        labels = self.name, self.operator, tuple(self.inputs), self.member or "member"
        return tasks.add("derive", _at_points, *labels, self.rows, values)


@dataclass(frozen=True)
class Given:
    """H(x) computed elsewhere. It is known for the background alone."""

    rows: Integers
    values: Floats

    def observe(self, tasks: Tasks, state: xr.Dataset, inflation: float) -> Promise:
        return tasks.add("inflate", _inflated, self.values, inflation)


def observe(
    tasks: Tasks,
    sources: Sequence[Source],
    state: xr.Dataset,
    shape: tuple[int, int],
    inflation: float = 1.0,
) -> Promise:
    """H(x) (table row, member), NaN where there is none."""
    parts = [source.observe(tasks, state, inflation) for source in sources]
    return collect(tasks, [source.rows for source in sources], parts, shape)


def collect(
    tasks: Tasks, rows: Sequence[Integers], parts: list[Promise], shape: tuple[int, int]
) -> Promise:
    result = tasks.add("collect", _collect, shape, tuple(rows), parts)
    tasks.close()
    return result


def _collect(shape: tuple[int, int], rows: tuple[Integers, ...], parts: list[Floats]) -> Floats:
    if len(parts) == 1 and parts[0].shape == shape:
        return parts[0]
    result = np.full(shape, np.nan)
    for own, part in zip(rows, parts, strict=True):
        result[own] = part
    return result


def _inflated(values: Floats, inflation: float) -> Floats:
    return values + (inflation - 1) * (values - values.mean(axis=1, keepdims=True))  # type: ignore[no-any-return]


def _at_points(
    name: str,
    operator: Operator,
    names: tuple[Hashable, ...],
    member: Hashable,
    rows: Integers,
    values: list[Floats],
) -> Any:
    pairs = zip(names, values, strict=True)
    dataset = xr.Dataset({key: (("obs", member), each[rows]) for key, each in pairs})
    return np.array(call(name, operator, dataset).transpose("obs", member), dtype=np.float64)
