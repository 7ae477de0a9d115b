"""Sampling a state at the observations, which every part of H starts from."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from xda.arrays import Floats, Integers
from xda.labelled import Variable
from xda.observations.gathering import Summary, gather
from xda.observations.stencils import Stencil
from xda.state.space import Layout
from xda.state.tasks import Promise, Tasks


@dataclass(frozen=True)
class Sampler:
    """A state to be observed, in memory or in a graph."""

    tasks: Tasks
    state: xr.Dataset
    member: Hashable | None
    summary: Summary = np.asarray  # of what it interpolates

    @property
    def members(self) -> int:
        return self.state.sizes.get(self.member, 1)

    def interpolate(self, stencil: Stencil, layout: Layout, variable: Variable) -> Promise:
        """(observation, member or 1), of a variable that broadcasts against the layout's."""
        member = self.member if self.member in variable.dims else None
        sizes = self.state.sizes
        if lacking := {
            dim: sizes[dim] for dim in layout.dims[1:] if dim in sizes and dim not in variable.dims
        }:
            variable = variable.set_dims({**lacking, **variable.sizes})
        if (
            (levels := stencil.levels)
            and member != layout.member
            and layout.member in levels.coordinate.dims
        ):
            first = levels.coordinate.isel({layout.member: 0})
            stencil = replace(stencil, levels=replace(levels, load=lambda: first))
        return gather(self.tasks, stencil, replace(layout, member=member), variable, self.summary)

    def collect(
        self, rows: Sequence[Integers], parts: list[Promise], shape: tuple[int, int]
    ) -> Promise:
        """The parts in these rows of one array, which is NaN elsewhere."""
        result = self.tasks.add("collect", _collect, shape, tuple(rows), parts)
        self.tasks.close()
        return result


def _collect(shape: tuple[int, int], rows: tuple[Integers, ...], parts: list[Floats]) -> Floats:
    if len(parts) == 1 and parts[0].shape == shape:
        return parts[0]
    result = np.full(shape, np.nan)
    for own, part in zip(rows, parts, strict=True):
        result[own] = part
    return result


@dataclass(frozen=True)
class Interpolation:
    """H of a variable that is observed itself."""

    by_row: ClassVar[tuple[str, ...]] = ()  # the fields with an entry for each row of the table

    stencil: Stencil
    layout: Layout

    @property
    def rows(self) -> Integers:
        return self.stencil.rows

    @property
    def inputs(self) -> Sequence[Interpolation]:
        """The interpolation of each variable that it reads."""
        return [self]

    def part(self, numbers: Integers) -> Self:
        """As in `Stencil.part`."""
        own = {name: getattr(self, name)[numbers >= 0] for name in self.by_row}
        return replace(self, stencil=self.stencil.part(numbers), **own)

    def observe(self, sampler: Sampler) -> Promise:
        """H (row, member)."""
        return self.sample(sampler, sampler.state.variables[self.layout.name])

    def sample(self, sampler: Sampler, variable: Variable) -> Promise:
        return sampler.interpolate(self.stencil, self.layout, variable)
