"""Updating one block of columns: where it lies, the observations near it, and the work itself."""

import math
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from xda.arrays import Array, Floats
from xda.covariance.inflation import NO_INFLATION
from xda.grids.grid import Corners, Grid
from xda.grids.rectilinear import product
from xda.grids.space import Space
from xda.kernels.members import moments_in_turn
from xda.kernels.sweep import available_threads, in_parallel
from xda.methods.families import AnalysisMethod
from xda.observations.table import Observations, joined_tables
from xda.pipeline.components import update_component
from xda.pipeline.plan import Case
from xda.state.block import Block, Diagnosis, Field, Lattice, Workload
from xda.state.fields import check_not_negative
from xda.state.tasks import joined
from xda.state.transforms import Transform, limits_in, spread_in_units


@dataclass(frozen=True)
class Window:
    """A block's place in its grid."""

    sizes: tuple[int, ...]  # of the whole grid
    ranges: tuple[range, ...]
    times: range

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ranges))


@dataclass(frozen=True)
class Patch:
    """What a block needs besides its values."""

    space: Space
    points: Sequence[Floats]  # one, or for a moving grid one for each of the window's times
    lattices: Sequence[Lattice | None]
    observations: Mapping[Case, Observations]

    def __sizeof__(self) -> int:
        """A cluster's workers spill to disk by this."""
        return sum(map(sys.getsizeof, self.observations.values())) + sum(
            e.nbytes for e in self.points
        )


def cut_patch(
    method: AnalysisMethod,
    grid: Grid,
    window: Window,
    cases: Sequence[Case],
    solved: Mapping[Case, Observations],
) -> Patch:
    points, lattices, everywhere = places_of(method, grid, window)
    near = {
        case: method._select(solved[case], everywhere)
        if case in solved
        else Observations.none(grid.space)
        for case in cases
    }
    return Patch(grid.space, points, lattices, near)


def joined_patches(patches: list[Patch]) -> Patch:
    """Of one window, from several sections of the table."""
    own = {
        case: joined_tables([each.observations[case] for each in patches])
        for case in patches[0].observations
    }
    return replace(patches[0], observations=own)


def places_of(
    method: AnalysisMethod, grid: Grid, window: Window
) -> tuple[list[Floats], list[Lattice | None], Floats]:
    """A patch's points and lattices, and all places at which it solves."""
    nodes = np.zeros(1, np.int64)
    for size, indices in zip(window.sizes, window.ranges, strict=True):
        nodes = (nodes[:, None] * size + np.arange(indices.start, indices.stop)).ravel()
    times, stride = window.times if grid.moves else range(1), getattr(method, "stride", 1)
    points = [grid.points(nodes, time) for time in times]
    lattices = [_lattice(grid, window, stride, time) if stride > 1 else None for time in times]
    places = [*points, *(each.points for each in lattices if each)]
    return points, lattices, places[0] if len(places) == 1 else np.concatenate(places)


def _lattice(grid: Grid, window: Window, stride: int, time: int) -> Lattice:
    """Every `stride`-th node of the whole grid along each axis, and the last."""

    def widen(outer: Corners, axis: tuple[int, range]) -> Corners:
        size, index = axis[0], np.array(axis[1])
        low = index // stride * stride
        high = np.minimum(low + stride, size - 1)
        share = (index - low) / np.maximum(high - low, 1)
        node, weight = np.column_stack([low, high]), np.column_stack([1 - share, share])
        repeated = Corners(outer.node.repeat(len(index), 0), outer.weight.repeat(len(index), 0))
        tiled = Corners(np.tile(node, (len(outer.node), 1)), np.tile(weight, (len(outer.node), 1)))
        return product(repeated, tiled, size)

    origin = Corners(np.zeros((1, 1), np.int64), np.ones((1, 1)))
    corners = reduce(widen, zip(window.sizes, window.ranges, strict=True), origin)
    nodes, own = np.unique(corners.node, return_inverse=True)
    return Lattice(
        grid.points(nodes, time), Corners(own.reshape(corners.node.shape), corners.weight)
    )


@dataclass(frozen=True)
class Piece:
    """Some levels of a variable, with all their members."""

    name: str
    cases: tuple[Case, ...]  # one for each of its times, or one for all
    extras: tuple[str, ...]
    workload: Workload
    transform: Transform | None
    bounds: tuple[float, float] | None
    relaxed: bool  # a smoother's earlier states are not
    other: str | None = None  # the other component of its vector, if that one's observations count

    @property
    def all_cases(self) -> list[Case]:
        others = (each._replace(variable=self.other) for each in self.cases if self.other)
        return [*self.cases, *others]


class Inputs(NamedTuple):
    """A piece's arrays, each in blocks of members."""

    members: Sequence[Array]
    static: Sequence[Array]
    plain: Sequence[Array]  # whichever of those two carries the covariance, before inflation
    masks: Sequence[list[Array]]
    extras: Sequence[list[Array]]


@dataclass(frozen=True)
class Job:
    method: AnalysisMethod
    window: Window
    pieces: tuple[Piece, ...]
    diagnosed: bool
    siblings: int  # jobs that share the machine's cores


def update_block(job: Job, patch: Patch, inputs: list[list[Any]]) -> list[dict[str, Array]]:
    """For each piece the new "values" and the diagnostics."""
    threads = max(available_threads() // job.siblings, 1)
    copies = [
        _WorkingCopy(job, piece, Inputs(*own), threads)
        for piece, own in zip(job.pieces, inputs, strict=True)
    ]
    inputs.clear()  # the caller's list would keep blocks that were read for this task alone
    together: dict[tuple[int, Case, Workload, str | None], list[Field]] = defaultdict(list)
    for copy in copies:
        for step, case in enumerate(copy.piece.cases):
            key = step % len(patch.points), case, copy.piece.workload, copy.piece.other
            together[key].append(copy.field(step))
    for (step, case, workload, other), fields in together.items():
        where = patch.points[step], job.window.shape, patch.space
        block = Block(fields, *where, workload, threads, patch.lattices[step])
        if other is None:
            job.method._update(block, patch.observations[case])
            continue
        cases = case, case._replace(variable=other)
        observed = {str(each.variable): patch.observations[each] for each in cases}
        for each in fields:
            update_component(job.method, replace(block, fields=[each]), observed)
    return [copy.finish() for copy in copies]


def _listed(blocks: Sequence[Array]) -> list[Array]:
    return [member for part in blocks for member in np.asarray(part)]


class _WorkingCopy:
    """A piece on its transform's scale, in the layout (case, member, row, column)."""

    def __init__(self, job: Job, piece: Piece, inputs: Inputs, threads: int) -> None:
        self.job, self.piece, self.masks = job, piece, [joined(mask)[0] for mask in inputs.masks]
        self.originals, self.lent, self.plain = map(_listed, inputs[:3])
        self.dtype, self.shape = self.originals[0].dtype, self.originals[0].shape
        self.precision = np.float32 if self.dtype.itemsize <= 4 else np.float64
        self.threads = (
            threads if len(self.originals + self.lent) * math.prod(self.shape) > 4_000_000 else 1
        )
        self.transform = self._fitted(self.originals)
        self.work = self._copied(self.originals, self.transform)
        self.static = self._copied(self.lent, self._fitted(self.lent)) if self.lent else None
        self.extras = {
            key: joined(each) for key, each in zip(piece.extras, inputs.extras, strict=True)
        }
        inflation = job.method._inflation if piece.relaxed else NO_INFLATION
        self.relaxations = [inflation.relaxation(each, self.threads) for each in self._by_case()]
        if not (job.diagnosed or self.masks or self.transform):
            self.originals = self.lent = self.plain = []
        if job.diagnosed:
            self.n_obs = np.zeros(self.work.shape[::3], np.int32)
            self.dfs, self.errors = (
                np.zeros(self.n_obs.shape),
                np.full((2, *self.work[:, 0].shape), np.nan),
            )

    def _fitted(self, members: list[Array]) -> Transform | None:
        with np.errstate(all="ignore"):
            return self.piece.transform and self.piece.transform.fitted(members)

    def _copied(self, members: list[Array], transform: Transform | None) -> Floats:
        cases, columns = len(self.piece.cases), math.prod(self.job.window.shape)
        work = np.empty(
            (cases, len(members), math.prod(self.shape) // cases // columns, columns),
            self.precision,
        )
        everyone = self._by_member(work)

        def copy(member: int) -> None:
            everyone[member] = self._on_scale(members[member], transform)

        in_parallel(copy, range(len(members)), self.threads)
        return work

    def _by_member(self, work: Floats) -> Floats:
        """A view, with each member in the piece's own shape."""
        return work.swapaxes(0, 1).reshape(work.shape[1], *self.shape)

    def _by_case(self) -> Floats:
        """A view (case, member, value)."""
        return self.work.reshape(*self.work.shape[:2], -1)

    def _on_scale(self, values: Array, transform: Transform | None) -> Array:
        if transform is None:
            return values
        with np.errstate(all="ignore"):
            return transform.forward(values.astype(np.float64)).astype(self.precision)  # type: ignore[no-any-return]

    def field(self, step: int) -> Field:
        extras = {key: self._for_case(key, step) for key in self.extras}
        diagnosis = (
            Diagnosis(self.n_obs[step], self.dfs[step], *self.errors[:, step])
            if self.job.diagnosed
            else None
        )
        return Field(
            self.piece.name,
            self.work[step],
            extras,
            diagnosis,
            None if self.static is None else self.static[step],
        )

    def _for_case(self, key: str, step: int) -> Floats:
        """(row or 1, column or 1)."""
        extra, shape = self.extras[key][0].astype(np.float64, copy=False), self.shape
        if len(self.piece.cases) > 1:
            extra, shape = extra[step % len(extra)][None], (1, *shape[1:])
        if key == "background_error":
            check_not_negative(key, extra)
        split = len(shape) - len(self.job.window.shape)
        rows = shape[:split] if math.prod(extra.shape[:split]) > 1 else extra.shape[:split]
        columns = shape[split:] if math.prod(extra.shape[split:]) > 1 else extra.shape[split:]
        return np.broadcast_to(extra, rows + columns).reshape(math.prod(rows), -1)

    def finish(self) -> dict[str, Array]:
        for relax, members in zip(self.relaxations, self._by_case(), strict=True):
            relax(members)
            self.job.method._inflation.mix(members, self.threads)
        values, result = self._by_member(self.work), {}
        if self.transform is not None:
            self._transform_back(self.transform, values)
        if self.piece.bounds is not None:
            result["bounded"] = self._bound(values, limits_in(values.dtype, *self.piece.bounds))
        for mask in self.masks:
            for member, original in zip(values, self.originals, strict=True):
                np.copyto(member, original, where=~mask)
        if self.job.diagnosed:
            result |= self._diagnostics(values)
        return {"values": values.astype(self.dtype, copy=False), **result}

    def _transform_back(self, transform: Transform, values: Floats) -> None:
        """Values that did not move, or that the transform cannot take, keep their bits."""
        for member, original in zip(values, self.originals, strict=True):
            moved = np.isfinite(member) & (member != self._on_scale(original, transform))
            with np.errstate(over="ignore", invalid="ignore"):
                member[...] = np.where(
                    moved, transform.backward(member.astype(np.float64)), original
                )

    def _bound(self, values: Floats, ends: Floats) -> Array:
        """Clip, and count the members moved at each point."""
        moved: Array = ((values < ends[0]) | (values > ends[1])).sum(axis=0, dtype=np.int32)
        np.clip(values, *ends, out=values)
        for mask in self.masks:
            moved *= mask
        return moved

    def _spread_of(self, members: list[Array]) -> Floats:
        """On the transform's scale."""
        own = self._fitted(members)
        return moments_in_turn([self._on_scale(each, own) for each in members])[1]

    def _diagnostics(self, values: Floats) -> dict[str, Array]:
        """In the variable's units."""
        method, transform = self.job.method, self.transform
        with np.errstate(invalid="ignore"):
            mean, error = moments_in_turn(values)
            before, spread = moments_in_turn(
                self.originals if self.lent else self.plain or self.originals
            )
            stated, left = self.errors.reshape(2, *self.shape)
            if self.lent and not method._states_errors:
                stated = self._spread_of(self.plain or self.lent)
            elif self.lent and self.plain:  # B less its inflation
                excess = self._spread_of(self.lent) ** 2 - self._spread_of(self.plain) ** 2
                stated = np.sqrt(stated**2 - method._covariance._ensemble_share * excess)  # type: ignore[union-attr, operator]
            if self.lent or method._states_errors:
                spread = spread_in_units(transform, stated, before)
            if self.lent or not method._ensemble:
                error = spread_in_units(transform, left, mean)
            increment = mean - before
        error, spread = (np.where(np.isfinite(mean), each, np.nan) for each in (error, spread))
        fields = {"increment": increment, "error": error, "background_error": spread}
        by_time, columns = (
            (count, *self.job.window.shape) for count in (self.shape[0], len(self.n_obs))
        )
        return {key: each.astype(self.precision) for key, each in fields.items()} | {
            key: np.broadcast_to(each.reshape(columns), by_time).copy()
            for key, each in (("n_obs", self.n_obs), ("dfs", self.dfs))
        }
