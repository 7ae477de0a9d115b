"""Interpolating a variable to the observations, block by block.

An observation whose corners all lie in one block is finished there. For the others each block
hands over its corners' values, and the same arithmetic finishes them: so blocks need no halo, and
the result has the same bits for every chunking.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xda.arrays import Array, Booleans, Floats, Integers
from xda.kernels.interpolation import between_levels, interpolate
from xda.labelled import Variable
from xda.observations.stencils import Stencil
from xda.state.levels import onto_end_levels, scaled
from xda.state.space import Layout
from xda.state.tasks import Blocks, Chunks, Index, Promise, Tasks, alongside, joined

type Summary = Callable[[Floats], Floats]  # of each row of (observation, member)

_MEMBERS_AT_ONCE = 8
_COLUMNS_AT_ONCE = 4096


@dataclass(frozen=True)
class Terms:
    """Weighted values of a block (member, time, rows..., horizontal...), each array (n, corner)."""

    index: tuple[Integers, ...]  # one for each axis after the member's; they broadcast
    weight: Floats
    # With levels that differ by column there is one corner, and its level is yet to be found.
    target: Floats | None = None
    kind: str = ""


def gather(
    tasks: Tasks,
    stencil: Stencil,
    layout: Layout,
    variable: Variable,
    summary: Summary = np.asarray,
) -> Promise:
    """H (observation, member), or its summary, which each block makes so that less is held."""
    array = layout.arranged(variable)
    blocks = tasks.cut(array)
    vertical: list[Blocks | None] = []  # the levels and their two limits
    if stencil.levels is not None:
        blocks = tasks.cut(array, (*blocks.chunks[:2], (array.shape[2],), *blocks.chunks[3:]))
        for each in (stencil.levels.coordinate, *stencil.levels.limits):
            if each is not None:  # a field without members lies on the first one's levels
                each = each.isel({dim: 0 for dim in each.dims if dim not in layout.dims})
            vertical.append(each if each is None else alongside(tasks, layout, each, blocks.chunks))
    masks = [alongside(tasks, layout, mask, blocks.chunks) for mask in layout.masks.values()]
    key, parts = (layout.dims[1:], layout.grid.dims, blocks.chunks[1:]), []
    if key not in stencil.divided:  # the analysis is observed as the background was
        terms = _terms(stencil, layout, array.shape)
        own = list(_by_block(terms, blocks.chunks[1:]))
        assembly = _assembly(terms.weight, [each[3] for each in own])
        stencil.divided[key] = [each[:3] for each in own], assembly
    by_block, assembly = stencil.divided[key]
    for index, whole, loose in by_block:
        beside = ([each and each.members(index) for each in group] for group in (masks, vertical))
        parts.append(
            tasks.add("observe", _evaluate, summary, whole, loose, blocks.members(index), *beside)
        )
    return tasks.add("gather", _combine, summary, assembly, parts)


def _terms(stencil: Stencil, layout: Layout, shape: tuple[int, ...]) -> Terms:
    time, level, node, weight = stencil.terms()
    horizontal = shape[len(shape) - len(layout.grid.dims) :]
    rows = [level if axis == 0 else level[:, :, :1] * 0 for axis in range(len(layout.rows))]
    index = [time, *rows, *(np.unravel_index(node, horizontal) if horizontal else ())]

    def flat(values: Array) -> Array:
        wide = values if values[0].size == 1 else np.broadcast_to(values, weight.shape)
        return wide.reshape(len(values), -1)

    kind = stencil.levels.kind if stencil.levels else ""
    small = np.int16 if max(shape) < 2**15 else np.int32  # a graph holds these
    compact = tuple(flat(each.astype(small)) for each in index)
    return Terms(compact, flat(weight), stencil.target, kind)


def _by_block(
    terms: Terms, chunks: Chunks
) -> Iterator[tuple[Index, Terms, Terms, tuple[Integers, Integers]]]:
    """Each block's whole observations and loose corners, with their places in `terms`."""
    counts = [len(sizes) for sizes in chunks]
    if max(counts) == 1 and terms.target is None:
        yield (0,) * len(counts), terms, _corners(terms, np.arange(0)), (np.arange(0),) * 2
        return
    owner = np.zeros(terms.weight.shape, np.int32)
    for index, sizes in zip(terms.index, chunks, strict=True):
        if len(sizes) > 1:
            owner = (
                owner * len(sizes) + np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)[index]
            )
    home = np.take_along_axis(owner, terms.weight.argmax(axis=1)[:, None], axis=1)
    is_whole = ((owner == home) | (terms.weight == 0)).all(axis=1) & (terms.target is None)
    whole = _grouped(np.flatnonzero(is_whole), home.ravel())
    loose = _grouped(np.flatnonzero((terms.weight > 0) & ~is_whole[:, None]), owner.ravel())
    starts = [np.cumsum([0, *sizes]) for sizes in chunks]
    for block in sorted({*whole, *loose}):
        where = tuple(map(int, np.unravel_index(block, counts)))
        origin = [int(each[i]) for each, i in zip(starts, where, strict=True)]
        rows, corners = whole.get(block, np.arange(0)), loose.get(block, np.arange(0))
        own = Terms(tuple(each.take(rows, 0) for each in terms.index), terms.weight.take(rows, 0))
        yield (
            where,
            _shifted(own, origin),
            _shifted(_corners(terms, corners), origin),
            (rows, corners),
        )


def _grouped(items: Integers, labels: Integers) -> dict[int, Integers]:
    items = items[np.argsort(labels[items], kind="stable")]
    groups = np.split(items, np.flatnonzero(np.diff(labels[items])) + 1)
    return {int(labels[group[0]]): group for group in groups if len(group)}


def _corners(terms: Terms, which: Integers) -> Terms:
    """Single corners, counted through all of `terms`, each as an observation of its own."""
    row, corner = np.divmod(which, terms.weight.shape[1])
    index = tuple(each[row, corner % each.shape[1]][:, None] for each in terms.index)
    target = None if terms.target is None else terms.target[row]
    return Terms(index, np.ones((len(which), 1)), target, terms.kind)


def _shifted(terms: Terms, origin: list[int]) -> Terms:
    pairs = zip(terms.index, origin, strict=True)
    return replace(terms, index=tuple(each - start if start else each for each, start in pairs))


def _evaluate(
    summary: Summary,
    whole: Terms,
    loose: Terms,
    members: list[Any],
    masks: list[list[Any]],
    vertical: list[Any],
) -> tuple[Floats, Floats]:
    block, valid = joined(members), [joined(mask) for mask in masks]
    finished = summary(_in_block(whole, block, valid, []))
    if not len(loose.weight):
        return finished, np.empty((0, len(block)), np.float32)
    corners = _in_block(loose, block, valid, [each and joined(each) for each in vertical])
    corners[~np.isfinite(corners).all(axis=1)] = np.nan  # members' levels may differ
    are_copies = not vertical and block.dtype == np.float32  # so half the memory loses nothing
    return finished, corners.astype(np.float32) if are_copies else corners


class _Assembly(NamedTuple):
    size: int
    whole: tuple[Integers, ...]  # by block, the observations that it finishes
    rows: Integers  # the others, and for each of their corners
    places: Integers  # its place among all blocks' loose corners
    weight: Floats


def _assembly(weight: Floats, places: list[tuple[Integers, Integers]]) -> _Assembly:
    row, corner = np.divmod(np.concatenate([corners for _, corners in places]), weight.shape[1])
    rows, position = np.unique(row, return_inverse=True)
    index = np.zeros((len(rows), weight.shape[1]), np.int64)
    index[position, corner] = np.arange(len(row))
    return _Assembly(len(weight), tuple(whole for whole, _ in places), rows, index, weight[rows])


def _combine(summary: Summary, assembly: _Assembly, parts: list[tuple[Floats, Floats]]) -> Floats:
    if len(parts) == 1 and len(parts[0][0]) == assembly.size:
        return parts[0][0]
    straddling = summary(_from_corners(assembly, [loose for _, loose in parts]))
    if len(straddling) == assembly.size:
        return straddling
    result = np.empty((assembly.size, straddling.shape[1]))
    for rows, (finished, _) in zip(assembly.whole, parts, strict=True):
        result[rows] = finished
    result[assembly.rows] = straddling
    return result


def _from_corners(assembly: _Assembly, corners: list[Floats]) -> Floats:
    """They may outnumber observations. Each is missing in all members or none, so a few will do."""
    result = np.empty((len(assembly.rows), corners[0].shape[1]))
    for first in range(0, result.shape[1] if len(result) else 0, _MEMBERS_AT_ONCE):
        some = slice(first, first + _MEMBERS_AT_ONCE)
        values = np.concatenate([each[:, some] for each in corners])
        result[:, some] = interpolate(values.T, (assembly.places,), assembly.weight)
    return result


def _in_block(terms: Terms, block: Array, masks: Sequence[Booleans], vertical: list[Any]) -> Floats:
    """(n, member), NaN where no corner is valid. Masks and `vertical` broadcast to the block."""
    if vertical and terms.target is not None:
        return _in_columns(terms, block, masks, vertical)
    weight = terms.weight
    for mask in masks:
        weight = weight * _at(mask, terms.index)[0]
    return interpolate(block, terms.index, weight)


def _at(array: Array, index: tuple[Integers, ...]) -> Array:
    """Values (member, n, corner) of an array that may have length one along any axis."""
    # A corner with no weight may lie outside the block.
    within = (each % size for each, size in zip(index, array.shape[1:], strict=True))
    return array[(slice(None), *within)]


def _in_columns(
    terms: Terms, block: Array, masks: Sequence[Booleans], vertical: list[Any]
) -> Floats:
    """Whole profiles of every member are taken out: each once, and a few thousand at a time."""
    assert terms.target is not None
    sizes, index = (block.shape[1], *block.shape[3:]), (terms.index[0], *terms.index[2:])
    columns, own = np.unique(np.ravel_multi_index(index, sizes).ravel(), return_inverse=True)
    out = np.empty((len(own), len(block)))
    for part, rows in _grouped(np.arange(len(own)), own // _COLUMNS_AT_ONCE).items():
        first = part * _COLUMNS_AT_ONCE
        place = np.unravel_index(columns[first : first + _COLUMNS_AT_ONCE], sizes)
        values, *beside = (_profiles(each, place) for each in (block, *masks))
        valid: Array = np.logical_and.reduce(np.isfinite(values), axis=1)
        for mask in beside:
            valid &= mask[:, 0]
        levels = [each if each is None else _profiles(each, place) for each in vertical]
        target = terms.target[rows, None]
        out[rows] = _on_levels(terms.kind, values, valid, levels, own[rows] - first, target)
    return out


def _profiles(array: Array, place: tuple[Integers, ...]) -> Array:
    """(column, member, level), of an array that may have length one along any axis."""
    by_column = np.moveaxis(array, (0, 2), (-2, -1))
    within = (each % size for each, size in zip(place, by_column.shape, strict=False))
    return by_column[tuple(within)]  # type: ignore[no-any-return]


def _on_levels(
    kind: str, values: Array, valid: Booleans, vertical: list[Any], column: Integers, target: Floats
) -> Floats:
    levels, slack = scaled(kind, vertical[0]), 2e-7 * (vertical[0].dtype == np.float32)
    found = between_levels(values, valid, levels, column, target, slack)
    if (beyond := np.flatnonzero(np.isnan(found).any(axis=1))).size:
        own = column[beyond]
        limits = [each if each is None else each[own, :, :1] for each in vertical[1:]]
        target = onto_end_levels(kind, target[beyond, None], levels[own], limits, True)[..., 0]
        found[beyond] = between_levels(values, valid, levels, own, target, slack)
    return found
