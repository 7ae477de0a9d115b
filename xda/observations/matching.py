"""Bringing a table's variables, units and errors into line with a background."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xda import units
from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError, listing, suggestion, warn
from xda.observations.status import Status, flag
from xda.state.catalogue import text
from xda.state.space import StateSpace


@dataclass(frozen=True)
class Matched:
    """A long table, with values and errors in the background's units."""

    table: xr.Dataset
    names: tuple[str, ...]
    variable: Integers  # into `names`
    value: Floats
    error: Floats
    status: Integers

    def column(self, name: str) -> Array | None:
        variable = self.table.variables.get(name)
        return None if variable is None else np.asarray(variable.values)

    def rows_of(self, name: Hashable) -> Integers:
        return np.flatnonzero(self.variable == self.names.index(str(name)))


def match(
    table: xr.Dataset,
    background: StateSpace,
    operators: Collection[str],
    obs_error: float | Mapping[str, float] | None,
) -> Matched:
    codes, found = pd.factorize(table.variables["variable"].values, use_na_sentinel=False)
    value, error = (np.array(table.variables[name].values, float) for name in ("value", "error"))
    status = np.zeros(len(value), np.int8)
    matched = Matched(table, tuple(map(str, found)), codes, value, error, status)
    known = [*map(str, background.layouts), *operators]
    flag(status, ~_check_names(matched, known, background)[codes], Status.UNKNOWN_VARIABLE)
    flag(status, ~np.isfinite(value), Status.MISSING_VALUE)
    if (rejected := matched.column("rejected")) is not None:
        flag(status, rejected.astype(bool), Status.REJECTED_BY_PROVIDER)
    # An operator's result may carry the units of its inputs, so they cannot be trusted.
    targets = {
        str(name): text(background.dataset.variables[name].attrs, "units")
        for name in background.layouts
        if name not in operators
    }
    _override_errors(matched, obs_error, known)
    overridden = obs_error if isinstance(obs_error, Mapping) else () if obs_error is None else known
    return _convert_units(matched, targets, overridden)


def _check_names(matched: Matched, known: list[str], background: StateSpace) -> Booleans:
    """Which names the background has. Others are mistakes, unless a reader guessed them."""
    unknown = [name for name in matched.names if name not in known]
    inferred = matched.table.variables["variable"].attrs.get("inferred")
    if unknown and (not inferred or len(unknown) == len(matched.names)):
        if unknown[0] in background.dataset.variables:
            raise XdaError(
                f"{unknown[0]!r} is observed, but has no position in the background. See "
                "ds.xda.describe(), and name its coordinates with ds.xda.assign_roles."
            )
        raise XdaError(
            f"The background has no variable {listing(unknown)}. {suggestion(unknown[0], known)} "
            "Rename it with xda.read_observations(..., rename=...), or derive it with operators=."
        )
    return np.array([name in known for name in matched.names], dtype=bool)


def _override_errors(
    matched: Matched, obs_error: float | Mapping[str, float] | None, known: list[str]
) -> None:
    if not isinstance(obs_error, Mapping):
        obs_error = {} if obs_error is None else dict.fromkeys(matched.names, obs_error)
    for name, error in obs_error.items():
        if name in matched.names:
            matched.error[matched.rows_of(name)] = error
        elif name not in known:
            raise XdaError(
                f"obs_error names an unknown variable {name!r}. {suggestion(name, known)}"
            )


def _convert_units(
    matched: Matched, targets: Mapping[str, str], overridden: Collection[str]
) -> Matched:
    stated = matched.column("units")
    if stated is None:
        return matched
    codes, spellings = pd.factorize(stated, use_na_sentinel=False)
    stated = stated.astype(object)
    for pair in np.unique(matched.variable * len(spellings) + codes):
        variable, code = divmod(pair, len(spellings))
        name, source = matched.names[variable], str(spellings[code])
        target = targets.get(name, "")
        if source and target and source != target and _convertible(name, source, target):
            rows = (matched.variable == variable) & (codes == code)
            matched.value[rows] = units.convert(matched.value[rows], source, target)
            if name not in overridden:
                error = matched.error[rows]
                matched.error[rows] = units.convert(error, source, target, difference=True)
            stated[rows] = target
    table = matched.table.assign(units=("obs", stated))
    return Matched(
        table, matched.names, matched.variable, matched.value, matched.error, matched.status
    )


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


def check_errors(matched: Matched, used: Booleans) -> None:
    """For methods that weigh observations by their errors."""
    bad = np.flatnonzero(used & ~((matched.error > 0) & (matched.error < np.inf)))
    if bad.size:
        name, error = matched.names[matched.variable[bad[0]]], matched.error[bad[0]]
        fault = "no error" if np.isnan(error) else f"an error of {error:g}"
        raise XdaError(
            f"Observation {bad[0]} ({name!r}) has {fault}, and {bad.size} in all lack a positive "
            f"one. Give standard deviations in a column '{name}_error' or 'error', or pass "
            "obs_error=... (--obs-error on the command line)."
        )
