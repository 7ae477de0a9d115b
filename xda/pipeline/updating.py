"""Dividing the update into one task for each block of columns, and joining the results."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array
from xda.grids.grid import Grid
from xda.grids.space import Space
from xda.labelled import Variable
from xda.methods.families import AnalysisMethod
from xda.observations.table import Observations
from xda.pipeline.blocks import (
    Job,
    Piece,
    Window,
    cut_patch,
    joined_patches,
    places_of,
    update_block,
)
from xda.pipeline.components import component_fields
from xda.pipeline.observing import Prior
from xda.pipeline.plan import Case, Plan
from xda.pipeline.sections import Sections
from xda.state.block import Workload
from xda.state.copies import restate
from xda.state.space import Layout
from xda.state.tasks import Blocks, Chunks, Index, Promise, Tasks, alongside, joined
from xda.state.transforms import limits_in

# Levels and variables share a task, and so their solves, up to this size.
_MOST_BYTES = 256_000_000
_MOST_PLACES = 256  # for a parameter
_BY_COLUMN = ("n_obs", "dfs")

type Fields = dict[Hashable, dict[str, Variable]]  # by variable, and by kind


def update(
    sections: Sections,
    method: AnalysisMethod,
    prior: Prior,
    solved: list[Promise],
    diagnosed: bool = False,
    gate: Promise = None,
) -> tuple[xr.Dataset, Fields]:
    """The new state and its diagnostics.

    After a `gate` it reads the state anew, in place of holding its blocks since H was gathered.
    """
    tasks, plan = sections.tasks, sections.plan
    prior = prior if diagnosed else replace(prior, plain=None)
    targets = [cut_target(tasks, plan, layout, prior, gate) for layout in plan.targets]
    done, kinds = _update_blocks(sections, method, targets, solved, diagnosed), []
    if diagnosed:
        kinds = ["increment", "error", "background_error", *_BY_COLUMN]
    values = {
        name: _parameter(tasks, plan, method, name, prior.state, solved[0])
        for name in plan.parameters
    }
    fields: Fields = {}
    for target in targets:
        name = target.layout.name
        values[name] = _join(tasks, target, "values", done[name])
        own = [*kinds, *["bounded"] * (diagnosed and name in plan.background.bounds)]
        fields[name] = {kind: _join(tasks, target, kind, done[name]) for kind in own}
    state = restate(prior.state, {name: each.data for name, each in values.items()})
    others = (name for name in plan.background.estimable if name not in values)
    return method._inflation.mixed(plan.background, state, others), fields


@dataclass(frozen=True)
class Target:
    """A variable cut into blocks, with what goes along."""

    layout: Layout
    order: tuple[Hashable, ...]  # of its dimensions
    dtype: np.dtype[Any]
    blocks: Blocks
    static: Blocks | None
    plain: Blocks | None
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

    def size(self, index: Index) -> int:
        lengths = (sizes[i] for sizes, i in zip(self.blocks.chunks[1:], index, strict=True))
        members = sum(self.blocks.chunks[0]) + (sum(self.static.chunks[0]) if self.static else 0)
        return members * math.prod(lengths) * self.dtype.itemsize

    def inputs(self, index: Index) -> list[Promise]:
        """As in `Inputs`."""
        own = (
            each.members(index) if each else [] for each in (self.blocks, self.static, self.plain)
        )
        beside = (
            [each.members(index) for each in group] for group in (self.masks, self.extras.values())
        )
        return [*own, *beside]


def cut_target(tasks: Tasks, plan: Plan, layout: Layout, prior: Prior, gate: Promise) -> Target:
    variable = prior.state.variables[layout.name]
    blocks = tasks.cut(layout.arranged(variable), after=gate)
    carrier = replace(layout, member=plan.ensemble[1])
    static, plain = (
        None
        if each is None
        else alongside(tasks, carrier, each.variables[layout.name], blocks.chunks, gate)
        for each in (prior.static, prior.plain)
    )
    masks = [alongside(tasks, layout, mask, blocks.chunks) for mask in layout.masks.values()]
    fields = dict(plan.fields[layout.name])
    if pair := plan.carried.get(str(layout.name)):
        other = plan.fields.get(pair[1].name, {})
        fields |= component_fields(pair[0], prior.state.sizes, fields, other)
    extras = {key: alongside(tasks, layout, each, blocks.chunks) for key, each in fields.items()}
    return Target(
        layout,
        variable.dims,
        variable.dtype,
        blocks,
        static,
        plain,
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


def _update_blocks(
    sections: Sections,
    method: AnalysisMethod,
    targets: list[Target],
    solved: list[Promise],
    diagnosed: bool,
) -> dict[Hashable, dict[Index, tuple[Promise, int]]]:
    """By variable and block: the task that updates it, and its number among that task's pieces."""
    tasks, plan = sections.tasks, sections.plan
    groups: dict[object, list[Target]] = defaultdict(list)
    for target in targets:
        groups[target.layout.grid, target.window_chunks].append(target)
    packs = [pack for group in groups.values() for pack in _packs(group, tasks.lazy)]
    grids = {grid: tasks.share(grid) for grid in {each.layout.grid for each in targets}}
    done: dict[Hashable, dict[Index, tuple[Promise, int]]] = defaultdict(dict)
    for window, pack in packs:
        pieces = tuple(piece_of(plan, target, window) for target, _ in pack)
        cases = tuple(dict.fromkeys(case for piece in pieces for case in piece.all_cases))
        grid = pack[0][0].layout.grid
        patches = [
            tasks.add_small("near", cut_patch, method, grids[grid], window, cases, own)
            for own in _near(sections, solved, grid, window)
        ]
        patch = (
            patches[0] if len(patches) == 1 else tasks.add_small("patch", joined_patches, patches)
        )
        job = Job(method, window, pieces, diagnosed, len(packs) if tasks.lazy else 1)
        result = tasks.add(
            "update", update_block, job, patch, [target.inputs(index) for target, index in pack]
        )
        for number, (target, index) in enumerate(pack):
            done[target.layout.name][index] = result, number
    return done


def _near(sections: Sections, solved: list[Promise], grid: Grid, window: Window) -> list[Promise]:
    """Those of the sections that may reach the window, and at least one."""
    if sections.is_whole:
        return solved
    points = places_of(sections.plan.method, grid, window)[2]
    box = np.fmin.reduce(points), np.fmax.reduce(points)
    pairs = zip(sections.each, solved, strict=True)
    return [own for each, own in pairs if each.may_reach(*box)] or [{}]


def _packs(group: list[Target], lazy: bool) -> Iterator[tuple[Window, list[tuple[Target, Index]]]]:
    chunks = group[0].window_chunks
    starts = [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
    for time, *across in itertools.product(*(range(len(sizes)) for sizes in chunks)):
        times, *ranges = (
            range(*each[i : i + 2]) for each, i in zip(starts, (time, *across), strict=True)
        )
        window = Window(tuple(each[-1] for each in starts[1:]), tuple(ranges), times)
        pack: list[tuple[Target, Index]] = []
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


def piece_of(plan: Plan, target: Target, window: Window) -> Piece:
    cases = plan.cases_of(target.layout)
    if plan.is_separate(target.layout):
        cases = cases[window.times.start : window.times.stop]
    elif target.layout.grid.moves:
        cases *= len(window.times)
    name, background = target.layout.name, plan.background
    scale = background.transforms.get(name), background.bounds.get(name)
    return Piece(
        str(name),
        tuple(cases),
        tuple(target.extras),
        target.workload,
        *scale,
        name not in plan.earlier,
        plan.carried[str(name)][1].name if name in plan.carried else None,
    )


def _join(
    tasks: Tasks, target: Target, kind: str, done: dict[Index, tuple[Promise, int]]
) -> Variable:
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


def _parameter(
    tasks: Tasks,
    plan: Plan,
    method: AnalysisMethod,
    name: Hashable,
    state: xr.Dataset,
    solved: Promise,
) -> Variable:
    variable = state.variables[name]
    first = variable.transpose(plan.background.member, ...)
    chunks, background = tuple((size,) for size in first.shape), plan.background
    piece = Piece(
        str(name),
        (plan.case_of(name),),
        (),
        Workload(1, 1, np.float64),
        background.transforms.get(name),
        background.bounds.get(name),
        name not in plan.earlier,
    )
    blocks = tasks.cut(first.data, chunks).members((0,) * (first.ndim - 1))
    updated = tasks.add(
        "parameter", _updated_parameter, method, piece, background.space, solved, blocks
    )
    array = tasks.join({(0,) * first.ndim: updated}, chunks, first.dtype)
    return xr.Variable(first.dims, array).transpose(*variable.dims)


def _updated_parameter(
    method: AnalysisMethod,
    piece: Piece,
    space: Space,
    solved: Mapping[Case, Observations],
    blocks: list[Any],
) -> Array:
    """The mean of the updates that it would get at the observations' places.

    One update with all observations would collapse its spread, as it would the state's.
    """
    original, transform = joined(blocks), piece.transform
    before = original.reshape(len(original), -1).astype(np.float64)
    transform = transform and transform.fitted(before)
    before = transform.forward(before) if transform else before
    observations = solved.get(piece.cases[0], Observations.none(space))
    points = (
        observations.points[:: 1 + len(observations) // _MOST_PLACES]
        if len(observations)
        else np.zeros((1, 3))
    )
    each = method._update_points(
        observations, Observations.at(points, space, piece.name), before.T[None]
    )
    members = np.ascontiguousarray(each.T).reshape(len(before), -1)
    if piece.relaxed:
        method._inflation.relaxation(before.repeat(len(points), axis=1))(members)
    after = before + np.nan_to_num(
        (members.reshape(*before.shape, -1) - before[..., None]).mean(axis=2)
    )
    method._inflation.mix(after)
    moved = transform.backward(after) if transform else after
    kept: Array = np.where(after != before, moved, original.reshape(before.shape)).astype(
        original.dtype
    )
    return kept.reshape(original.shape).clip(
        *limits_in(original.dtype, *piece.bounds or (-np.inf, np.inf))
    )
