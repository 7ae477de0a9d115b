"""The initial state, and the times at which a run stops."""

import datetime
from dataclasses import replace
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


_PLACING = ("coordinates", "grid_mapping", "bounds", "formula_terms", "formula_terms", "bounds")


def initial_state(given: xr.Dataset | xr.DataTree) -> xr.Dataset:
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
    return settled(state)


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
    return _as_times(initial["time"].values, "initial's time")


def _as_times(given: Any, option: str) -> Array:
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


def timetable(
    origin: Array, table: Observations, at: Any, until: Any, window: lengths.Duration | None
) -> list[tuple[Any, float, Integers]]:
    """Each time with its distance from the origin and its rows. Other rows are outside the run."""
    clock, observed = Times("time", None, 1, origin), table.reported("time")
    if observed is None and len(table):
        raise XdaError("The observations have no time. Add a column 'time'.")
    if at is not None and until is not None:
        raise XdaError("Give at= or until=, not both: the last of at ends the run.")
    since = np.empty(0) if observed is None or not observed.size else clock.since_start(observed)
    if at is None:
        end = np.inf if until is None else _elapsed(clock, until, "until")[-1]
        elapsed, slot = _at_observations(since, end, clock.has_dates)
        known = {each: row for row, each in enumerate(slot)} if not clock.has_dates else {}
        times = _after(origin, elapsed)
        for each in known.keys() - {-1}:  # the very numbers that were given, not rounded sums
            times[each] = np.asarray(observed)[known[each]]
    else:
        elapsed = _elapsed(clock, at, "at")
        times = _after(origin, elapsed) if clock.has_dates else _as_times(at, "at")
        slot = _nearest(table, times, window)
    if not len(times):
        raise XdaError(
            f"No observation lies at or after the initial time, {origin[0]}. Check both, or give "
            "at= or until= for a forecast without observations."
        )
    order = np.argsort(slot, kind="stable")
    rows = np.split(order, np.searchsorted(slot[order], np.arange(len(times))))[1:]
    own = times.tolist() if times.dtype == float else times
    return list(zip(own, elapsed.tolist(), rows, strict=True))


def _elapsed(clock: Times, given: Any, option: str) -> Floats:
    times = _as_times(given, option)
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
