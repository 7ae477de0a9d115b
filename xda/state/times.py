"""The background's times, and observation times on the same clock."""

import datetime
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import units
from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError
from xda.labelled import Variable
from xda.state.catalogue import Basis, Catalogue, stated, text

_LEAD_NAMES = ("step", "lead_time", "leadtime", "lead", "forecast_period")


@dataclass(frozen=True, eq=False)
class Times:
    """`values` are datetime64, cftime dates or numbers; None where they cannot be decoded."""

    name: Hashable
    dim: Hashable | None
    size: int
    values: Array | None
    bounds: Array | None = None  # (time, 2) of the periods that the values stand for
    instants: frozenset[Hashable] = frozenset()  # the variables that do not stand for those

    @cached_property
    def periods(self) -> Floats | None:
        """(time, 2) on the clock of `since_start`, if they hold their times and do not overlap."""
        if self.bounds is None or self.values is None:
            return None
        if self.has_dates != (self.bounds.dtype.kind in "MO"):
            return None
        periods = np.sort(self.since_start(self.bounds.ravel()).reshape(-1, 2), axis=1)
        start, end = periods[np.argsort(self.elapsed)].T
        slack = 1e-3 * (end - start).max()
        holding = (periods[:, 0] - slack <= self.elapsed) & (self.elapsed <= periods[:, 1] + slack)
        are_apart = (start[1:] >= end[:-1] - slack).all()
        return periods if slack > 0 and holding.all() and are_apart else None

    def period_of(self, elapsed: Floats) -> tuple[Integers, Booleans]:
        """The period that holds each time, or else the one before it, and whether it holds it.

        A time on the edge between two goes to the later, unless the earlier is stamped with it.
        """
        assert self.periods is not None
        order = np.argsort(self.elapsed)
        start, end = self.periods[order].T
        found = (np.searchsorted(start, elapsed, side="right") - 1).clip(0)
        earlier = (found - 1).clip(0)
        found = np.where(elapsed == self.elapsed[order][earlier], earlier, found)
        return order[found], (elapsed >= start[found]) & (elapsed <= end[found])

    @property
    def has_dates(self) -> bool:
        return self._known.dtype.kind in "MO"

    @property
    def calendar(self) -> str | None:
        """The cftime calendar, if there is one."""
        return None if self.values is None else getattr(self.values[0], "calendar", None)

    @cached_property
    def elapsed(self) -> Floats:
        """The background's own times on the clock of `since_start`."""
        return self.since_start(self._known)

    def since_start(self, times: Array) -> Floats:
        """Seconds, or the model's own units, since the first time. NaN for an impossible date."""
        start = self._known[0]
        if self.has_dates != (times.dtype.kind in "MO"):
            ours, theirs = ("dates", "numbers") if self.has_dates else ("numbers", "dates")
            raise XdaError(
                f"The background's times ({self.name!r}) are {ours}, but the observations' are "
                f"{theirs}. Convert one of them, or select one background time. For a "
                "spreadsheet's day numbers, give units={'time': 'days since 1899-12-30'}."
            )
        if not self.has_dates:
            return np.asarray(times - start, dtype=np.float64)
        if times.dtype.kind == "M" and self._known.dtype.kind == "M":
            since = times.astype("datetime64[us]") - start.astype("datetime64[us]")
            return np.asarray(since / np.timedelta64(1, "s"))
        codes, dates = pd.factorize(times)
        start = pd.Timestamp(start).to_pydatetime() if self._known.dtype.kind == "M" else start
        return np.array([*(_seconds_between(start, date) for date in dates), np.nan])[codes]

    @property
    def _known(self) -> Array:
        if self.values is None:
            raise XdaError(
                f"The background's times ({self.name!r}) are needed, but cannot be read as dates "
                "or numbers. Select one time with ds.isel, give the coordinate proper values, or "
                "name another with ds.xda.assign_roles(time=...)."
            )
        return self.values


def _seconds_between(start: Any, date: Any) -> float:
    """The date is read by its fields in the calendar of the start."""
    date = pd.Timestamp(date) if isinstance(date, np.datetime64) else date
    fields = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    try:
        moved = start.replace(**{field: getattr(date, field) for field in fields})
    except ValueError:
        return np.nan
    return float((moved - start).total_seconds())


def find_times(catalogue: Catalogue) -> Times | None:
    """The times for which the fields are valid: not a forecast's start, if both are known."""
    options = []
    for name in catalogue.named("time"):
        variable = _valid_times(catalogue, name)
        if variable is not None:
            options.append((_preference(catalogue, name, variable), name, variable))
    if not options:
        return None
    _, name, variable = min(options, key=lambda option: option[0])
    dims = [dim for dim in variable.dims if variable.sizes[dim] > 1] or variable.dims
    if len(dims) > 1 and variable.size > 1:
        raise XdaError(
            f"The time {name!r} varies along {tuple(dims)}. Select one forecast, as in "
            f"ds.isel({dims[0]}=0), or make its starts the members with "
            f"ds.xda.assign_roles(member={dims[0]!r})."
        )
    times = Times(name, next(iter(dims), None), variable.size, _decode(variable))
    bounds = stated(variable, "bounds")
    if bounds not in catalogue.variables or catalogue.static(bounds).size != 2 * variable.size:
        return times
    edges = catalogue.static(bounds).transpose(*variable.dims, ..., missing_dims="ignore")
    clock = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
    edges = xr.Variable(edges.dims, edges.values, {**clock, **edges.attrs})
    return replace(times, bounds=_decode(edges), instants=_instants(catalogue, {name, *dims}))


def _instants(catalogue: Catalogue, names: set[Hashable]) -> frozenset[Hashable]:
    """By `cell_methods`. Where some variables state a method in time, the others have none."""
    pattern = (
        rf"\b(?:{'|'.join(re.escape(str(each)) for each in {'time', *names})}):\s*(?:\w+:\s*)*(\w+)"
    )
    methods = {
        name: re.findall(pattern, text(catalogue.variables[name].attrs, "cell_methods"))
        for name in catalogue.dataset.data_vars
    }
    unstated = ["point"] if any(methods.values()) else []
    return frozenset(name for name, own in methods.items() if (own or unstated) == ["point"])


def _preference(catalogue: Catalogue, name: Hashable, variable: Variable) -> tuple[bool, ...]:
    """False sorts first."""
    decoded, standard_name = _decode(variable), text(variable.attrs, "standard_name")
    return (
        catalogue.sureness(name) != Basis.ASSIGNED,
        variable.size == 1,
        decoded is None,
        decoded is None or decoded.dtype.kind not in "MO",
        name != "valid_time",
        standard_name == "forecast_reference_time",
        standard_name != "time",
    )


def _valid_times(catalogue: Catalogue, name: Hashable) -> Variable | None:
    variable = catalogue.variables[name]
    is_valid = text(variable.attrs, "standard_name") == "time" or name == "valid_time"
    assigned = catalogue.sureness(name) == Basis.ASSIGNED
    period = None if is_valid or assigned or not _has_dates(variable) else _lead_time(catalogue)
    if period is not None:
        start, lead = xr.broadcast(xr.DataArray(variable), xr.DataArray(period))
        step = lead.values.astype("m8[us]")
        valid = start.values + (step.astype(datetime.timedelta) if start.dtype == object else step)
        variable = xr.Variable(start.dims, valid)
    if catalogue.member not in variable.dims:
        return variable
    first = variable.isel({catalogue.member: 0})
    return first if (variable == first).all() else None  # the starts of a lagged ensemble


def _has_dates(variable: Variable) -> bool:
    return variable.dtype.kind == "M" or hasattr(np.ravel(variable.values)[0], "calendar")


def _lead_time(catalogue: Catalogue) -> Variable | None:
    for name, array in catalogue.dataset.coords.items():
        if name in _LEAD_NAMES or text(array.attrs, "standard_name") == "forecast_period":
            if array.dtype.kind == "m":
                return array.variable.to_base_variable()  # type: ignore[no-any-return]
            if seconds := units.factor(text(array.attrs, "units"), "s"):
                return xr.Variable(array.dims, np.round(array.values * seconds).astype("m8[s]"))
    return None


def _decode(variable: Variable) -> Array | None:
    values, unit = np.ravel(variable.values), text(variable.attrs, "units")
    try:
        if values.dtype.kind in "SU" or isinstance(values[0], str | bytes):
            spelled = np.char.replace(values.astype(str), "_", " ")  # as WRF writes them
            values = pd.to_datetime(spelled, format="ISO8601", utc=True).tz_localize(None).values
        elif isinstance(values[0], pd.Timestamp):
            values = pd.to_datetime(values, utc=True).tz_localize(None).values
        elif values.dtype.kind in "iuf" and " since " in unit:
            encoded = xr.Dataset({"time": ("time", values, variable.attrs)})
            values = xr.decode_cf(encoded)["time"].values
    except ValueError, OverflowError:
        return None
    is_number = values.dtype.kind in "iuf" and "%" not in unit
    is_date = values.dtype.kind == "M" or hasattr(values[0], "calendar")
    if not (is_number or is_date) or pd.isna(values).any():
        return None
    return values.astype(np.float64) if is_number else values
