"""Dividing the update into one task for each block of columns, and joining the results."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array
from xda.methods import Method
from xda.methods.block import Workload
from xda.pipeline.block_update import Job, Piece, update_block
from xda.pipeline.gathering import alongside
from xda.pipeline.patches import Window, cut_patch
from xda.pipeline.plan import Plan
from xda.pipeline.tasks import Blocks, Chunks, Index, Promise, Tasks
from xda.state.space import Layout

# Levels and variables share a task, and so their solves, up to this size.
_MOST_BYTES = 256_000_000
_BY_COLUMN = ("n_obs", "dfs")


@dataclass(frozen=True)
class _Target:
    """A variable cut into blocks, with what goes along."""

    layout: Layout
    order: tuple[Hashable, ...]  # of its dimensions
    dtype: np.dtype[Any]
    blocks: Blocks
    static: Blocks | None
    masks: list[Blocks]
    extras: dict[str, Blocks]
    workload: Workload

    @property
    def row_chunks(self) -> Chunks:
        return self.blocks.chunks[2 : 2 + len(self.layout.rows)]

    @property
    def window_chunks(self) -> Chunks:
        """Along time and the horizontal."""
        return (self.blocks.chunks[1], *self.blocks.chunks[2 + len(self.layout.rows) :])

    def inputs(self, index: Index) -> list[Promise]:
        beside = (
            [each.members(index) for each in group] for group in (self.masks, self.extras.values())
        )
        return [
            self.blocks.members(index),
            self.static.members(index) if self.static else [],
            *beside,
        ]

    def size(self, index: Index) -> int:
        lengths = (sizes[i] for sizes, i in zip(self.blocks.chunks[1:], index, strict=True))
        members = sum(self.blocks.chunks[0]) + (sum(self.static.chunks[0]) if self.static else 0)
        return members * math.prod(lengths) * self.dtype.itemsize


Results = dict[Hashable, dict[str, xr.Variable]]  # by variable: "values", and its diagnostics


def update(
    tasks: Tasks,
    plan: Plan,
    method: Method,
    state: xr.Dataset,
    evidence: Promise,
    diagnosed: bool,
    reread: bool,
) -> Results:
    """`reread` reads the state anew, in place of holding its blocks since H was gathered."""
    gate = tasks.add("gate", id, evidence) if reread else None
    groups: dict[object, list[_Target]] = defaultdict(list)
    targets = [_cut(tasks, plan, layout, state, gate) for layout in plan.targets]
    for target in targets:
        groups[target.layout.grid, target.window_chunks].append(target)
    packs = [pack for group in groups.values() for pack in _packs(group, tasks.lazy)]
    grids = {grid: tasks.share(grid) for grid in {each.layout.grid for each in targets}}
    done: dict[Hashable, dict[Index, tuple[Promise, int]]] = defaultdict(dict)
    for window, pack in packs:
        pieces = tuple(_piece(plan, target, window) for target, _ in pack)
        cases = tuple(dict.fromkeys(case for piece in pieces for case in piece.cases))
        grid = grids[pack[0][0].layout.grid]
        patch = tasks.add("patch", cut_patch, method, grid, window, cases, evidence)
        job = Job(method, window, pieces, diagnosed, len(packs) if tasks.lazy else 1)
        inputs = [target.inputs(index) for target, index in pack]
        result = tasks.add("update", update_block, job, patch, inputs)
        for number, (target, index) in enumerate(pack):
            done[target.layout.name][index] = result, number
    kinds = [
        "values",
        *(["increment", "error", "background_error", *_BY_COLUMN] if diagnosed else []),
    ]
    return {
        target.layout.name: {
            kind: _join(tasks, target, kind, done[target.layout.name])
            for kind in [*kinds, *["bounded"] * (target.layout.name in (method.bounds or ()))]
        }
        for target in targets
    }


def _cut(tasks: Tasks, plan: Plan, layout: Layout, state: xr.Dataset, gate: Promise) -> _Target:
    variable = state.variables[layout.name]
    blocks = tasks.cut(layout.arranged(variable), after=gate)
    masks = [alongside(tasks, layout, mask, blocks.chunks) for mask in layout.masks.values()]
    static = None
    if plan.static is not None:
        members = plan.static.background.dataset.variables[layout.name]
        static = alongside(tasks, plan.static.layout(layout), members, blocks.chunks, gate)
    fields = plan.fields[layout.name].items()
    extras = {key: alongside(tasks, layout, field, blocks.chunks) for key, field in fields}
    return _Target(
        layout,
        variable.dims,
        variable.dtype,
        blocks,
        static,
        masks,
        extras,
        _workload(plan, layout),
    )


def _workload(plan: Plan, layout: Layout) -> Workload:
    """Of all the variables that share this one's solves."""
    dataset, rows, times = plan.background.dataset, 0, 1
    sharing = [
        each
        for each in plan.targets
        if each.grid is layout.grid and plan.cases_of(each)[0] == plan.cases_of(layout)[0]
    ]
    for each in sharing:
        stacked = each.time is not None and not (plan.is_separate(each) or each.grid.moves)
        rows += math.prod(dataset.sizes[dim] for dim in (*each.rows, *[each.time] * stacked))
        times = dataset.sizes[each.time] if stacked else times
    single = all(dataset.variables[each.name].dtype.itemsize <= 4 for each in sharing)
    return Workload(rows, len(sharing), np.float32 if single else np.float64, times)


def _packs(
    group: list[_Target], lazy: bool
) -> Iterator[tuple[Window, list[tuple[_Target, Index]]]]:
    chunks = group[0].window_chunks
    starts = [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
    for time, *across in itertools.product(*(range(len(sizes)) for sizes in chunks)):
        times, *ranges = (
            range(*each[i : i + 2]) for each, i in zip(starts, (time, *across), strict=True)
        )
        window = Window(tuple(each[-1] for each in starts[1:]), tuple(ranges), times)
        pack: list[tuple[_Target, Index]] = []
        size = 0
        for target in group:
            for rows in itertools.product(*(range(len(sizes)) for sizes in target.row_chunks)):
                index = (time, *rows, *across)
                if lazy and pack and size + target.size(index) > _MOST_BYTES:
                    yield window, pack
                    pack, size = [], 0
                pack.append((target, index))
                size += target.size(index)
        yield window, pack


def _piece(plan: Plan, target: _Target, window: Window) -> Piece:
    cases = plan.cases_of(target.layout)
    if plan.is_separate(target.layout):
        cases = cases[window.times.start : window.times.stop]
    elif target.layout.grid.moves:
        cases *= len(window.times)
    return Piece(str(target.layout.name), tuple(cases), tuple(target.extras), target.workload)


def _join(
    tasks: Tasks, target: _Target, kind: str, done: dict[Index, tuple[Promise, int]]
) -> xr.Variable:
    layout, chunks = target.layout, target.blocks.chunks
    precision = np.float32 if target.dtype.itemsize <= 4 else np.float64
    dtypes: dict[str, Any] = {
        "values": target.dtype,
        "n_obs": np.int32,
        "bounded": np.int32,
        "dfs": np.float64,
    }
    if kind == "values":
        dims, chunks = layout.dims, ((sum(chunks[0]),), *chunks[1:])
    elif kind in _BY_COLUMN:
        dims, chunks = (layout.dims[1], *layout.grid.dims), target.window_chunks
    else:
        dims, chunks = layout.dims[1:], chunks[1:]
    sources = defaultdict(list)
    for index, source in done.items():
        across = (index[0], *index[1 + len(layout.rows) :])
        sources[
            (0, *index) if kind == "values" else across if kind in _BY_COLUMN else index
        ].append(source)
    blocks = {
        index: tasks.add("pick", _pick, kind, tuple(n for _, n in own), [each for each, _ in own])
        for index, own in sources.items()
    }
    return layout.labelled(
        tasks.join(blocks, chunks, dtypes.get(kind, precision)), dims, target.order
    )


def _pick(kind: str, numbers: tuple[int, ...], results: list[list[dict[str, Array]]]) -> Array:
    """One piece's array; or of a column's figures, the largest over its pieces."""
    arrays = [result[number][kind] for number, result in zip(numbers, results, strict=True)]
    return arrays[0] if len(arrays) == 1 else np.maximum.reduce(arrays)
