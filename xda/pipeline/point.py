"""The update of one value of the state, to be repeated with other observations."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xda.arrays import Floats
from xda.observations.table import Observations
from xda.pipeline.analysis import solve
from xda.pipeline.blocks import Job, Patch, Window, cut_patch, update_block
from xda.pipeline.observing import Prior
from xda.pipeline.plan import Case, Plan
from xda.pipeline.updating import cut_target, piece_of
from xda.state.space import Layout
from xda.state.tasks import Blocks, Chunks, Promise, Tasks
from xda.state.transforms import Transform

type Solved = Mapping[Case, Observations]


@dataclass(frozen=True)
class _OneValue(Tasks):
    """Cuts the same value out of each array, and reads no other."""

    index: tuple[int, ...]  # along all axes but the members'

    def cut(self, array: Any, chunks: Chunks | None = None, after: Promise = None) -> Blocks:
        own = (at * (size > 1) for at, size in zip(self.index, array.shape[1:], strict=True))
        return super().cut(array[(slice(None), *(slice(at, at + 1) for at in own))])


class Point:
    """One value with its members, in double precision."""

    def __init__(
        self, plan: Plan, prior: Prior, layout: Layout, place: Mapping[Hashable, int]
    ) -> None:
        self.plan, self.layout = plan, layout
        index = tuple(place.get(dim, 0) for dim in layout.dims[1:])
        target = cut_target(_OneValue(index), plan, layout, replace(prior, plain=None), None)
        (members,), static, _, *self._beside = target.inputs((0,) * len(index))
        self.members: Floats = members.ravel().astype(np.float64)
        self._static = [each.ravel().astype(np.float64) for each in static]
        self._shape = (-1, *members.shape[1:])
        self._window = Window(
            tuple(prior.state.sizes[dim] for dim in layout.grid.dims),
            tuple(range(place[dim], place[dim] + 1) for dim in layout.grid.dims),
            range(index[0], index[0] + 1),
        )
        wide = replace(target, workload=replace(target.workload, dtype=np.float64))
        self.piece = piece_of(plan, wide, self._window)

    @property
    def has_value(self) -> bool:
        return bool(np.isfinite(self.members).all() and np.all(self._beside[0]))

    @cached_property
    def scaled(self) -> Floats:
        """The members on the scale of the analysis."""
        return _forward(self.piece.transform, self.members)

    def solved(self, used: Observations) -> Solved:
        cases = self.piece.all_cases
        return solve(Tasks(), self.plan, self.plan.method, used, False, cases)  # type: ignore[no-any-return]

    def patch(self, solved: Solved) -> Patch:
        grid, cases = self.layout.grid, self.piece.all_cases
        return cut_patch(self.plan.method, grid, self._window, cases, solved)

    def increment(self, solved: Solved) -> float:
        """Of the members' mean, in the variable's units and within its bounds."""
        return float(self._updated(self.piece, solved, self.members, self._static).mean())

    def changes(self, solved: Solved, scaled: Floats) -> Floats:
        """Of these members, on the scale of the analysis and with no bounds."""
        static = [_forward(self.piece.transform, each) for each in self._static]
        plain = replace(self.piece, transform=None, bounds=None)
        return self._updated(plain, solved, scaled, static)

    def _updated(self, piece: Any, solved: Solved, members: Floats, static: list[Floats]) -> Floats:
        job = Job(self.plan.method, self._window, (piece,), False, 1)
        lent = [each.reshape(self._shape) for each in static]
        inputs = [[members.reshape(self._shape)], lent, [], *self._beside]
        return update_block(job, self.patch(solved), [inputs])[0]["values"].ravel() - members


def _forward(transform: Transform | None, members: Floats) -> Floats:
    if transform is None:
        return members
    return transform.fitted(members[:, None]).forward(members[:, None]).ravel()  # type: ignore[no-any-return]
