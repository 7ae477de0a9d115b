"""The initial state, and the times at which a run stops."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import lengths
from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError
from xda.io.opening import as_background
from xda.methods.in_time import Step
from xda.observations.positions import schedule
from xda.observations.table import Observations
from xda.state.copies import settled
from xda.state.times import Times

_SAME = 1e-10  # numbers this close, as a share of the run's length, are one time
_MOST_CYCLES = 999_999
_DIVIDING = ("observe", "increment")
_NONE = np.empty(0)
_PLACING = ("coordinates", "grid_mapping", "bounds", "formula_terms")


def initial_state(
    given: xr.Dataset | xr.DataTree, settle: Callable[[xr.Dataset], xr.Dataset] = settled
) -> xr.Dataset:
    """Read once, with a scalar time. The packing of its file would not fit later values."""
    initial = as_background(_at_one_time(_as_dataset(given)))
    time = initial.variables["time"].copy()
    time.attrs.pop("bounds", None)  # they are of the first time alone
    if time.dtype.kind not in "iu":
        time = xr.Variable((), initial_time(initial).reshape(()), time.attrs)
    state = initial.drop_vars("time").assign_coords(time=time).drop_encoding()
    for name, variable in state.variables.items():
        kept = initial.variables[name].encoding
        variable.encoding = {key: kept[key] for key in _PLACING if key in kept and name != "time"}
        if name in state.coords or variable.chunks is None:
            variable.load()
    return settle(state)


def _as_dataset(given: object) -> xr.Dataset:
    if isinstance(given, xr.DataTree) and given.is_leaf:
        return given.to_dataset()
    if not isinstance(given, xr.Dataset):
        raise XdaError(
            f"initial must be a Dataset, not {type(given).__name__}. Convert a DataArray with "
            'to_dataset(name=...); to go on from a result, give result["analysis"].isel(time=-1).'
        )
    return given


def _at_one_time(initial: xr.Dataset) -> xr.Dataset:
    if "valid_time" in initial.variables and initial["valid_time"].size == 1:
        # In a forecast file, `time` is when that forecast began.
        dims = initial["valid_time"].dims
        initial = initial.squeeze(dims).drop_vars("time", errors="ignore").rename(valid_time="time")
    if "time" not in initial.variables or initial["time"].size != 1:
        raise XdaError(
            "initial needs a scalar time, a number or a date. Add one with "
            "initial.assign_coords(time=0.0), or select one with initial.isel(time=0)."
        )
    return initial.squeeze(initial["time"].dims)


def initial_time(initial: xr.Dataset) -> Array:
    """One value: a float, a datetime64 or a cftime date."""
    return as_times(initial["time"].values, "initial's time")


def as_times(given: Any, option: str) -> Array:
    values = np.ravel(given)
    try:
        if values.dtype.kind in "iuf":
            values = values.astype(np.float64)
        elif values.dtype.kind not in "MOSU":
            raise TypeError(values.dtype)
        elif values.size and not hasattr(values[0], "calendar"):
            values = pd.to_datetime(values, utc=True).tz_localize(None).values.astype("M8[us]")
    except (TypeError, ValueError) as error:
        raise XdaError(f"{option} must be numbers or dates; got {given!r}.") from error
    if (
        not values.size
        or pd.isna(values).any()
        or (values.dtype == float and np.isinf(values).any())
    ):
        raise XdaError(f"{option} is empty or has a missing value. Give finite numbers or dates.")
    return values


def _irregular(
    timing: Timing, table: Observations, window: lengths.Duration | None
) -> list[tuple[Any, float, Integers]]:
    origin, at, until, clock = timing.origin, timing.at, timing.until, timing._clock
    observed, since = table.reported("time"), timing.since_start(table)
    if at is not None and until is not None:
        raise XdaError("Give at= or until=, not both: the last of at ends the run.")
    if at is None:
        end = np.inf if until is None else _elapsed(clock, until, "until")[-1]
        elapsed, slot = _at_observations(since, end, clock.has_dates)
        known = {each: row for row, each in enumerate(slot)} if not clock.has_dates else {}
        times = _after(origin, elapsed)
        for each in known.keys() - {-1}:  # the very numbers that were given, not rounded sums
            times[each] = np.asarray(observed)[known[each]]
    else:
        elapsed = _elapsed(clock, at, "at")
        times = _after(origin, elapsed) if clock.has_dates else as_times(at, "at")
        slot = _nearest(table, times, window)
    if not len(times):
        raise XdaError(
            f"No observation lies at or after the initial time, {origin[0]}. Check both, or give "
            "at= or until= for a forecast without observations."
        )
    rows = _rows_by_slot(slot, len(times))
    own = times.tolist() if times.dtype == float else times
    return list(zip(own, elapsed.tolist(), rows, strict=True))


def _elapsed(clock: Times, given: Any, option: str) -> Floats:
    times = as_times(given, option)
    if (times.dtype != float) != clock.has_dates:
        kind = "dates" if clock.has_dates else "numbers"
        raise XdaError(f"{option} must be {kind}, like the initial time; got {given!r}.")
    elapsed = clock.since_start(times)
    if not (elapsed[0] >= 0 and (np.diff(elapsed) > 0).all()):
        raise XdaError(f"{option} must increase, and not lie before the initial time.")
    return elapsed


def _at_observations(since: Floats, end: float, exact: bool) -> tuple[Floats, Integers]:
    """The observations' times up to `end`, and on from there at their usual interval."""
    slack = 1e-7 if exact else _SAME * float(np.abs(since[np.isfinite(since)]).max(initial=0))
    inside = np.isfinite(since) & (since >= -slack) & (since <= end + slack)
    elapsed = np.unique(np.where(since > slack, since, 0)[inside])
    elapsed = elapsed[np.diff(elapsed, prepend=-np.inf) > slack]
    slot = np.where(inside, np.searchsorted(elapsed, since + slack, side="right") - 1, -1)
    last = elapsed[-1] if len(elapsed) else 0.0
    if last + slack < end < np.inf:
        interval = float(np.median(np.diff(elapsed[elapsed > 0], prepend=0))) if last else end
        count = int(np.ceil((end - last) / interval - 1e-6))
        elapsed = np.concatenate([elapsed, last + interval * np.arange(1, count), [end]])
    return elapsed, slot


def _nearest(table: Observations, times: Array, window: lengths.Duration | None) -> Integers:
    if not len(table):
        return np.arange(0)
    found = schedule(table, Times("time", "time", len(times), times), window, "at needs times")
    return np.where(found.in_time, found.slot, -1)


def _after(origin: Array, elapsed: Floats) -> Array:
    if origin.dtype == float:
        return origin + elapsed
    steps = np.round(elapsed * 1e6).astype("m8[us]")
    return origin + (steps.astype(datetime.timedelta) if origin.dtype == object else steps)  # type: ignore[no-any-return]


def steps_through(origin: Array, table: list[tuple[Any, float, Integers]]) -> list[Step]:
    start, before, steps = origin.item() if origin.dtype == float else origin[0], 0.0, []
    for index, (time, elapsed, rows) in enumerate(table):
        steps.append(Step(index, start, time, elapsed, elapsed - before, rows))
        start, before = time, elapsed
    return steps


def in_whole_numbers(steps: list[Step]) -> list[Step]:
    """If all times are whole, so that a model that counts steps can use `range(t0, t1)`."""
    if any(step.time != round(step.time) for step in steps):
        return steps
    return [replace(step, start=round(step.start), time=round(step.time)) for step in steps]


@dataclass(frozen=True)
class Timing:
    """The options that say when things happen. Durations are in seconds, or the model's units."""

    origin: Array
    at: Any = None
    until: Any = None
    every: float = 0.0
    stops: int = 0  # parts of a window, after each of which the forecast meets observations
    shares: int = 0  # parts of a window, after each of which a share of the increment is added

    @classmethod
    def of(cls, origin: Array, at: Any, until: Any, **durations: Any) -> Timing:
        """`durations` are every, observe_every and increment_every."""
        given = {
            name: lengths.duration(value, name, origin.dtype != float)
            for name, value in durations.items()
            if value is not None
        }
        every = given.pop("every", 0.0)
        if every and at is not None:
            raise XdaError("Give at= or every=, not both.")
        for name, each in given.items():
            if not every or abs(every / each - max(round(every / each), 1)) > 1e-9 * every / each:
                raise XdaError(
                    f"{name} must divide every, the time between two analyses, into whole parts; "
                    f"got {durations[name]!r} and every={durations['every']!r}."
                )
        parts = (round(every / given.get(f"{each}_every", np.inf)) for each in _DIVIDING)
        return cls(origin, at, until, every, *parts)

    @property
    def _clock(self) -> Times:
        return Times("time", None, 1, self.origin)

    def since_start(self, table: Observations) -> Floats:
        if (observed := table.reported("time")) is None and len(table):
            raise XdaError("The observations have no time. Add a column 'time'.")
        return self._clock.since_start(observed) if observed is not None and len(table) else _NONE

    def slots(self, table: Observations, window: lengths.Duration | None) -> Integers:
        """Under `every`, each row's analysis: the first at or after it. Negative if it has none."""
        since = self.since_start(table)
        slot = np.ceil(np.round(since / self.every, 9)) - 1
        reach = lengths.duration(window, "window", self._clock.has_dates) if window else np.inf
        in_reach = (slot + 1) * self.every - since <= reach + 1e-9 * self.every
        return np.where(in_reach, slot, -1).astype(np.int64)

    def regular(self, latest: float) -> list[tuple[Any, float]]:
        """The times under `every`: up to `until`, or else to the latest observation."""
        end = latest if self.until is None else _elapsed(self._clock, self.until, "until")[-1]
        count = np.floor(np.round(end / self.every, 9))
        if not 1 <= count <= _MOST_CYCLES:
            what = "the latest observation" if self.until is None else "until"
            raise XdaError(
                f"From the initial time, {self.origin[0]}, to {what} there are "
                f"{max(count, 0):,.0f} whole cycles, and a run has 1 to {_MOST_CYCLES:,}. Check "
                "every, until and the times."
            )
        elapsed = self.every * np.arange(1, count + 1)
        times = _after(self.origin, elapsed)
        own = times.tolist() if times.dtype == float else times
        return list(zip(own, elapsed.tolist(), strict=True))

    def table(self, table: Observations, window: Any) -> list[tuple[Any, float, Integers]]:
        """Each time with its distance from the origin and its rows. Others are outside the run."""
        if not self.every:
            return _irregular(self, table, window)
        since = self.since_start(table)
        times = self.regular(float(since[np.isfinite(since)].max(initial=0)))
        rows = _rows_by_slot(self.slots(table, window), len(times))
        return [(*each, own) for each, own in zip(times, rows, strict=True)]


def _rows_by_slot(slot: Integers, count: int) -> list[Integers]:
    order = np.argsort(slot, kind="stable")
    return [*np.split(order, np.searchsorted(slot[order], np.arange(count + 1)))[1:-1]]


def legs(step: Step, parts: int) -> list[Step]:
    """The step in equal parts."""
    length, origin = step.interval / parts, np.ravel(step.start)
    origin = origin.astype(float) if origin.dtype.kind in "iu" else origin
    inner = _after(origin, length * np.arange(1, parts))
    ends = [step.start, *(inner.tolist() if inner.dtype == float else inner), step.time]
    found = [
        Step(step.index, start, end, step.elapsed - (parts - done) * length, length, step.rows)
        for done, (start, end) in enumerate(pairwise(ends), 1)
    ]
    return in_whole_numbers(found) if isinstance(step.time, int) else found
