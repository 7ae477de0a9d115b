"""H on one block of a field."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xda.arrays import Array, Booleans, Floats, Integers
from xda.kernels.interpolation import interpolate
from xda.state.levels import scaled


@dataclass(frozen=True)
class Terms:
    """Weighted values of a block (member, time, rows..., horizontal...), each array (n, corner)."""

    index: tuple[Integers, ...]  # one for each axis after the member's; they broadcast
    weight: Floats
    # With levels that differ by column there is one corner, and its level is yet to be found.
    target: Floats | None = None
    kind: str = ""


def evaluate(
    terms: Terms, block: Array, masks: Sequence[Booleans], vertical: Array | None
) -> Floats:
    """(n, member), NaN where no corner is valid. Masks and `vertical` broadcast to the block."""
    if vertical is not None and terms.target is not None:
        # Whole profiles of every member are taken out, so a few thousand at a time.
        parts = (slice(first, first + 4096) for first in range(0, len(terms.weight), 4096))
        return np.concatenate([_in_columns(terms, part, block, masks, vertical) for part in parts])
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
    terms: Terms, part: slice, block: Array, masks: Sequence[Booleans], vertical: Array
) -> Floats:
    assert terms.target is not None
    time, _, *rest = (each[part] for each in terms.index)
    whole = (time, np.arange(block.shape[2])[None], *rest)
    values = _at(block, whole).astype(np.float64)  # (member, n, level)
    valid: Array = np.logical_and.reduce(np.isfinite(values))
    for mask in masks:
        valid &= _at(mask, whole)[0]
    target = terms.target[part, None]
    above = scaled(terms.kind, _at(vertical, whole)) - target
    above[np.abs(above) <= 2e-7 * np.abs(target) * (vertical.dtype == np.float32)] = 0
    crossing = above[..., :-1] * above[..., 1:] <= 0
    pair = crossing.argmax(axis=-1)[..., None] + np.arange(2)
    apart = np.abs(np.take_along_axis(above, pair, axis=-1))
    weight = np.where(apart.any(axis=-1, keepdims=True), apart[..., ::-1], 1.0)
    weight = weight * np.take_along_axis(valid[None], pair, axis=-1)
    weight[~crossing.any(axis=-1)] = np.nan
    ends = np.take_along_axis(np.where(valid, values, 0), pair, axis=-1)
    with np.errstate(invalid="ignore"):
        return ((weight * ends).sum(axis=-1) / weight.sum(axis=-1)).T  # type: ignore[no-any-return]
