"""Bringing a table's variables, units and errors into line with a background."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import units
from xda.arrays import Booleans
from xda.errors import XdaError, listing, suggestion, warn
from xda.observations.reports import as_components
from xda.observations.table import Observations, Status, flag
from xda.options import ObsError, check_number
from xda.state.catalogue import text
from xda.state.space import StateSpace
from xda.state.transforms import Transform, deviation_in_units, transform_named


def match(
    source: xr.Dataset,
    background: StateSpace,
    derived: Collection[str],
    obs_error: ObsError,
) -> Observations:
    """From the long form. `derived` are the quantities that operators give."""
    source, obs_error = as_components(source, background, derived, obs_error)
    codes, found = pd.factorize(source.variables["variable"].values, use_na_sentinel=False)
    value, error = (np.array(source.variables[name].values, float) for name in ("value", "error"))
    rows, status = np.arange(len(value)), np.zeros(len(value), np.int8)
    columns = {"record": rows, "row": rows, "variable": codes, "value": value, "error": error}
    table = Observations(
        {**columns, "status": status}, tuple(map(str, found)), background.space, source
    )
    known = [*map(str, background.layouts), *derived]
    inferred = bool(source.variables["variable"].attrs.get("inferred"))
    flag(
        status,
        ~_are_known(table.names, known, inferred, background)[codes],
        Status.UNKNOWN_VARIABLE,
    )
    flag(status, ~np.isfinite(value), Status.MISSING_VALUE)
    if (rejected := table.reported("rejected")) is not None:
        flag(status, rejected.astype(bool), Status.REJECTED_BY_PROVIDER)
    # An operator's result may carry the units of its inputs, so they cannot be trusted.
    targets = {
        str(name): background.dataset.variables[name].attrs
        for name in background.layouts
        if name not in derived
    }
    return with_errors(_in_units(table, source, targets), obs_error, known)


def _are_known(
    names: Sequence[str], known: list[str], inferred: bool, background: StateSpace
) -> Booleans:
    """Unknown names are mistakes, unless a reader `inferred` them."""
    unknown = [name for name in names if name not in known]
    if unknown and (not inferred or len(unknown) == len(names)):
        if unknown[0] in background.dataset.variables:
            raise XdaError(
                f"{unknown[0]!r} is observed, but has no position in the background. See "
                "ds.xda.describe(), and name its coordinates with ds.xda.assign_roles."
            )
        raise XdaError(
            f"The background has no variable {listing(unknown)}. {suggestion(unknown[0], known)} "
            "Rename it with xda.read_observations(..., rename=...), or derive it with operators=."
        )
    return np.array([name in known for name in names], dtype=bool)


def stated_error(error: object) -> tuple[Transform | None, float]:
    """One entry of `obs_error`: the scale that it is on, and its size there."""
    transform = None
    if isinstance(error, str) and ":" in error:
        name, _, size = error.rpartition(":")
        transform = transform_named(name)
        with suppress(ValueError):
            error = float(size)
    check_number(error, "obs_error", "a standard deviation")
    return transform, float(error)  # type: ignore[arg-type]


def with_errors(
    table: Observations, obs_error: ObsError, known: Collection[str] = ()
) -> Observations:
    """With the option `obs_error` in place of the table's own errors."""
    if obs_error is None:
        return table
    given = obs_error if isinstance(obs_error, Mapping) else dict.fromkeys(table.names, obs_error)
    for name in (name for name in given if name not in (*table.names, *known)):
        raise XdaError(f"obs_error names an unknown variable {name!r}. {suggestion(name, known)}")
    errors = table.error.copy()
    for name in given.keys() & table.names:
        rows, (transform, size) = table.rows_of(name), stated_error(given[name])
        errors[rows] = deviation_in_units(transform, np.full(len(rows), size), table.value[rows])
    return table.assign(error=errors)


def _in_units(
    table: Observations, source: xr.Dataset, targets: Mapping[str, Mapping[Any, Any]]
) -> Observations:
    """`targets` are the attributes of the background's variables."""
    stated = table.reported("units")
    if stated is None:
        return table
    codes, spellings = pd.factorize(stated, use_na_sentinel=False)
    stated = stated.astype(object)
    for pair in np.unique(table.variable * len(spellings) + codes):
        variable, code = divmod(pair, len(spellings))
        name, unit = table.names[variable], str(spellings[code])
        target = text(attrs := targets.get(name, {}), "units")
        if not (unit and target and unit != target):
            continue
        rows = (table.variable == variable) & (codes == code)
        meanings = table.take(np.flatnonzero(rows)[:1]).reported("standard_name")
        names = [name, text(attrs, "standard_name"), text(attrs, "long_name")]
        names += [] if meanings is None else [str(meanings[0])]
        water = units.is_water(unit, target, *names)
        if water or _convertible(name, unit, target):
            convert = partial(units.convert, source=unit, target=target, water=water)
            table.value[rows] = convert(table.value[rows], difference=_is_difference(attrs, names))
            table.error[rows] = convert(table.error[rows], difference=True)
            stated[rows] = target
    return replace(table, source=source.assign(units=("obs", stated)))


def _is_difference(attrs: Mapping[Any, Any], names: Sequence[str]) -> bool:
    stated = text(attrs, "units_metadata")  # CF 1.11
    if "on_scale" in stated:
        return False
    is_spread = re.search(r": (standard_deviation|range)\b", text(attrs, "cell_methods"))
    return bool(is_spread) or units.is_difference(stated, *names)


def _convertible(name: str, source: str, target: str) -> bool:
    if not (units.is_known(source) and units.is_known(target)):
        warn(
            f"{name!r} is observed in {source!r} and held in {target!r}, which xda cannot relate, "
            "so the numbers are taken as they are. If that is wrong, state the units with units=."
        )
        return False
    if units.factor(source, target) is None:
        raise XdaError(
            f"{name!r} is observed in {source!r}, which cannot be converted to the background's "
            f"{target!r}. Correct the units with xda.read_observations(..., units=...), or derive "
            "the observed quantity with operators=."
        )
    return True


def without_errors(table: Observations) -> list[str]:
    """The observed variables that are in use, and of which no row states an error."""
    stated = np.unique(table.variable[~np.isnan(table.error)])
    return [table.names[code] for code in np.setdiff1d(table.variable[table.used], stated)]


def check_errors(table: Observations, estimated: Collection[str] = ()) -> None:
    """For methods that weigh observations by their errors. Some variables' may be `estimated`."""
    bad = table.used & ~((table.error > 0) & (table.error < np.inf))
    if (rows := np.flatnonzero(bad & ~np.isin(table.names, list(estimated))[table.variable])).size:
        name, error = table.names[table.variable[rows[0]]], table.error[rows[0]]
        fault = "no error" if np.isnan(error) else f"an error of {error:g}"
        raise XdaError(
            f"Observation {table.record[rows[0]]} ({name!r}) has {fault}, and {rows.size} in all "
            f"lack a positive one. Give standard deviations in a column '{name}_error' or "
            "'error', or pass obs_error=... (--obs-error on the command line)."
        )
