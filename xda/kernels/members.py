"""Arithmetic across an ensemble's members."""

from collections.abc import Callable, Sequence

import numpy as np

from xda.arrays import Array, Floats
from xda.kernels.lanes import empty_lanes
from xda.kernels.products import apply_shared
from xda.kernels.sweep import in_parallel

_SLAB = 32_768  # numbers, which stay in the cache
_LANES = 8


def centred(values: Floats) -> Floats:
    """Differences from one member make equal members' anomalies exactly zero."""
    values = values - values[..., :1]
    values -= values.mean(axis=-1, keepdims=True)
    return values


def moments(values: Floats) -> tuple[Floats, Floats]:
    """Mean and spread of (observation, member), a part at a time to save memory."""
    mean, spread = values.mean(axis=1), np.full(len(values), np.nan)
    for first in range(0, len(values) if values.shape[1] > 1 else 0, 8192):
        spread[first : first + 8192] = values[first : first + 8192].std(axis=1, ddof=1)
    return mean, spread


def mean_and_spread(values: Floats, members: int) -> Floats:
    """The same as (observation, 2), of values that may have one member for all."""
    whole = np.broadcast_to(values, (len(values), members))
    return np.column_stack(moments(np.ascontiguousarray(whole, np.float64)))


def moments_in_turn(members: Sequence[Array] | Array) -> tuple[Floats, Floats]:
    """Mean and spread in float64, one member at a time: the same bits in a block of any shape."""
    mean = sum((member.astype(np.float64) for member in members), np.zeros(())) / len(members)
    squares = sum(((member - mean) ** 2 for member in members), np.zeros(()))
    return mean, np.sqrt(squares / (len(members) - 1 or np.nan))


def _anomalies(members: Floats) -> Floats:
    """Of (member, value); zero where a member is not finite.

    Spare columns fill the last tile. They also keep NumPy adding the members in order, which it
    would not do for a single column, so the bits do not depend on the chunks.
    """
    count = members.shape[1]
    anomalies = np.zeros((len(members), count + -count % _LANES))
    with np.errstate(invalid="ignore"):
        np.subtract(members, members[:1], out=anomalies[:, :count], dtype=np.float64)
        mean = anomalies.sum(axis=0) / len(members)
        anomalies -= mean
    anomalies[:, ~np.isfinite(mean)] = 0
    return anomalies


def _by_slabs(members: Floats, work: Callable[[slice, Floats], object], threads: int) -> None:
    width, count = max(_SLAB // len(members), _LANES), members.shape[1]
    slabs = [slice(first, min(first + width, count)) for first in range(0, count, width)]
    in_parallel(lambda slab: work(slab, _anomalies(members[:, slab])), slabs, threads)


def add_anomalies(members: Floats, factor: Floats | float, threads: int = 1) -> None:
    """Add to (member, value) its own anomalies, times a number or a factor (value,)."""

    def add(slab: slice, anomalies: Floats) -> None:
        own = factor[slab] if isinstance(factor, np.ndarray) else factor
        members[:, slab] += anomalies[:, : slab.stop - slab.start] * own

    _by_slabs(members, add, threads)


def anomaly_lengths(members: Floats, threads: int = 1) -> Floats:
    """√Σ anomaly² for each value of (member, value)."""
    lengths = np.empty(members.shape[1])

    def measure(slab: slice, anomalies: Floats) -> None:
        lengths[slab] = np.square(anomalies).sum(axis=0)[: slab.stop - slab.start]

    _by_slabs(members, measure, threads)
    return np.sqrt(lengths)


def pull_anomalies(members: Floats, target: Floats, share: float, threads: int = 1) -> None:
    """Move the anomalies of (member, value) by this share of the way to those of `target`."""

    def pull(slab: slice, anomalies: Floats) -> None:
        change = _anomalies(target[:, slab]) - anomalies
        members[:, slab] += share * change[:, : slab.stop - slab.start]

    _by_slabs(members, pull, threads)


def mix_anomalies(members: Floats, transform: Floats, threads: int = 1) -> None:
    """Replace each value's anomalies x by x T."""
    change = transform - np.eye(len(transform))

    def mix(slab: slice, anomalies: Floats) -> None:
        tiles = empty_lanes((anomalies.shape[1] // _LANES, len(members)), np.float64)
        tiles[:] = anomalies.reshape(len(members), -1, _LANES).swapaxes(0, 1)
        mixed = apply_shared(change, tiles).swapaxes(0, 1).reshape(len(members), -1)
        members[:, slab] += mixed[:, : slab.stop - slab.start]

    _by_slabs(members, mix, threads)
