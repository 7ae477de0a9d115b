"""Which background time each observation belongs to."""

from dataclasses import dataclass

import numpy as np

from xda import lengths
from xda.arrays import Booleans, Floats, Integers
from xda.errors import XdaError
from xda.grids.axis import bracket
from xda.grids.grid import Corners
from xda.observations.matching import Matched
from xda.state.times import Times

EVERY_TIME = -1


@dataclass(frozen=True)
class Schedule:
    elapsed: Floats  # since the background's first time; NaN where unknown or not needed
    slot: Integers  # the nearest background time
    corners: Corners  # for H; beyond either end they hold that end
    in_time: Booleans


def schedule(
    matched: Matched,
    times: Times | None,
    window: lengths.Duration | None,
    purpose: str | None,
) -> Schedule:
    """`purpose` says why times are needed, if they are. Otherwise they are not even decoded."""
    count = len(matched.value)
    if purpose is None:
        corners = Corners(np.zeros((count, 1), np.int64), np.ones((count, 1)))
        slot = np.full(count, EVERY_TIME)
        return Schedule(np.full(count, np.nan), slot, corners, np.ones(count, bool))
    observed = matched.column("time")
    if times is None:
        raise XdaError(f"{purpose}, but the background has no time. Add a time coordinate.")
    if observed is None:
        raise XdaError(
            f"{purpose}, but the observations have no time. Add a time column, or select one "
            f"background time, as in ds.isel({times.dim or 'time'}=0)."
        )
    own, elapsed = times.elapsed, times.since_start(observed)
    if len(np.unique(own)) < len(own):
        raise XdaError(
            f"The background's times ({times.name!r}) repeat. Keep one of each, or, if they are "
            f"members, say so with ds.xda.assign_roles(member={times.dim!r})."
        )
    corners = bracket(own, np.clip(elapsed, own.min(), own.max()))
    # An observation halfway between two times goes to the earlier alone.
    order = np.argsort(own)
    slot = order[np.searchsorted((own[order][1:] + own[order][:-1]) / 2, elapsed)]
    if window is not None:
        reach = lengths.duration(window, "window", times.has_dates)
        return Schedule(elapsed, slot, corners, np.abs(elapsed - own[slot]) <= reach * (1 + 1e-12))
    steps = np.diff(own[order]) if len(own) > 1 else [np.inf]
    in_time = (elapsed >= own.min() - steps[0] / 2) & (elapsed <= own.max() + steps[-1] / 2)
    return Schedule(elapsed, slot, corners, in_time)
