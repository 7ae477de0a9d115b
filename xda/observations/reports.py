"""Observed vectors under their own names, or as speed and direction, become a background's."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda import units
from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError, listing
from xda.observations.table import label
from xda.options import ObsError, check_number
from xda.state.catalogue import VERTICAL, text
from xda.state.space import StateSpace
from xda.state.vectors import EAST, NORTH, Vector, X, Y, find_vectors, split_standard_name

SPEED, FROM, TOWARDS = "speed", "from", "towards"
_WIND, _WATER, _ICE = "wind", "sea_water_velocity", "sea_ice_velocity"
# Standard names and usual ones, in lower case and without separators.
_POLAR = {
    (_WIND, SPEED): r"(w(ind)?(speed|spd|s)|ff|si(?=10))((at)?10m?)?|sknt",
    (_WIND, FROM): r"(w(ind)?(from)?(direction|dir|d)|dd)((at)?10m?|degrees|true)?|drct",
    (_WIND, TOWARDS): r"windtodirection",
    (_WATER, SPEED): r"(seawater|current)speed|cspd|hcsp",
    (_WATER, FROM): r"seawater(velocity)?fromdirection",
    (_WATER, TOWARDS): r"seawater(velocity)?todirection|directionofseawatervelocity"
    r"|currentdir(ection)?|cdir|hcdt",
    (_ICE, SPEED): r"(sea)?icespeed",
    (_ICE, TOWARDS): r"directionofseaicevelocity",
}
_SUFFIXES = {"eastward": EAST, "northward": NORTH, "x": X, "y": Y, "speed": SPEED}
_PLACING = ("lat", "lon", "x", "y", "z", "time", *VERTICAL)


class Reading(NamedTuple):
    """What an observed quantity says of a vector."""

    part: str  # a direction of a component, or SPEED, FROM or TOWARDS
    vectors: tuple[Vector, ...]  # that it could belong to


def reading_of(name: str, standard_name: str, vectors: Collection[Vector]) -> Reading | None:
    """Wind directions are those that it comes from, and all others those that it goes to."""
    stem, _, suffix = name.rpartition("_")
    named = [each for each in vectors if stem in each.names]
    if named and suffix in _SUFFIXES:
        return Reading(_SUFFIXES[suffix], tuple(named))
    meaning = name if standard_name in ("", "unknown") else standard_name
    found = split_standard_name(meaning.lower().replace(" ", "_")) or _polar(meaning)
    if found is None and (named or meaning.lower() in ("speed", "direction", "dir")):
        able = named or [each for each in vectors if _kind(each.quantity) in (_WIND, _WATER, _ICE)]
        word = suffix.lower()
        if not able or word not in ("speed", "direction", "dir"):
            return None
        direction = FROM if able[0].quantity == _WIND else TOWARDS
        found = SPEED if word == "speed" else direction, able[0].quantity
        if len({_kind(each.quantity) for each in able}) > 1:
            return None
    if found is None:
        return None
    fitting = [each for each in named or vectors if _kind(each.quantity) == _kind(found[1])]
    if found[0] in (SPEED, FROM, TOWARDS):
        fitting = [each for each in fitting if len(each.components) == 2]
    else:
        number = found[0] in (NORTH, Y)
        fitting = [each for each in fitting if any(c.number == number for c in each.components)]
    return Reading(found[0], tuple(fitting)) if fitting else None


def _polar(name: str) -> tuple[str, str] | None:
    squeezed = re.sub(r"[\W_]", "", name.lower())
    found = (key for key, pattern in _POLAR.items() if re.fullmatch(pattern, squeezed))
    return next(((part, quantity) for quantity, part in found), None)


def _kind(quantity: str) -> str:
    return _WATER if quantity == f"surface_{_WATER}" else quantity


def as_components(
    source: xr.Dataset, background: StateSpace, derived: Collection[str], errors: ObsError
) -> tuple[xr.Dataset, ObsError]:
    """The long form, and the option `obs_error`, in the names of the background's components."""
    names = source.variables["variable"].values
    unknown = [
        str(name) for name in pd.unique(names) if name not in (*background.layouts, *derived)
    ]
    if not unknown or not (vectors := find_vectors(background)):
        return source, errors
    columns = {key: _column(source, key) for key in ("variable", "standard_name", "units")}
    given = dict(errors) if isinstance(errors, Mapping) else {}
    polar: dict[Vector, dict[str, list[Integers]]] = {}
    error = np.array(source.variables["error"].values, np.float64)
    for name in unknown:
        rows = np.flatnonzero(names == name)
        if (reading := reading_of(name, columns["standard_name"][rows[0]], vectors)) is None:
            continue
        stated = given.pop(name, None)
        for vector, own in _by_vector(name, reading.vectors, source, rows).items():
            if reading.part in (SPEED, FROM, TOWARDS):
                polar.setdefault(vector, {}).setdefault(reading.part, []).append(own)
                if name.lower() == "sknt":
                    columns["units"][own] = [each or "kt" for each in columns["units"][own]]
                if stated is not None:
                    held = _units_of(vector, background) if reading.part == SPEED else "degree"
                    error[own] = _in_own_units(stated, held, columns["units"][own])
                continue
            number = reading.part in (NORTH, Y)
            component = next(each for each in vector.components if each.number == number)
            columns["variable"][own] = component.name
            columns["standard_name"][own] = f"{reading.part}_{vector.quantity}"
            given |= {} if stated is None else {component.name: stated}
    if not polar and (columns["variable"] == names).all():
        return source, errors
    numbers = {"value": np.array(source.variables["value"].values, np.float64), "error": error}
    source = _with_columns(source, *_from_polar(source, columns | numbers, polar))
    return source, given if isinstance(errors, Mapping) else errors


def _with_columns(source: xr.Dataset, columns: Mapping[str, Array], record: Integers) -> xr.Dataset:
    """The source's rows `record`, with these columns in place of its own."""
    attrs = {key: source.variables[key].attrs if key in source else {} for key in columns}
    return source.isel(obs=record).assign({k: ("obs", columns[k], attrs[k]) for k in columns})


def _column(source: xr.Dataset, key: str) -> Array:
    if key not in source.variables:
        return np.full(source.sizes["obs"], "", object)
    return source.variables[key].values.astype(object)


def _in_own_units(error: float | str, unit: str, stated: Array) -> Floats:
    """An entry of `obs_error`, which is in `unit`, in the units that each row states."""
    check_number(error, "obs_error", "a standard deviation")
    codes, spellings = pd.factorize(stated)
    sizes: Floats = np.array([float(error) * (units.factor(unit, own) or 1) for own in spellings])
    return sizes[codes]


def _units_of(vector: Vector, background: StateSpace) -> str:
    return text(background.dataset.variables[vector.names[0]].attrs, "units")


def _by_vector(
    name: str, vectors: tuple[Vector, ...], source: xr.Dataset, rows: Integers
) -> dict[Vector, Integers]:
    """Of several, one with levels takes the rows that have a vertical position."""
    if len(vectors) == 1:
        return {vectors[0]: rows}
    aloft, found = np.zeros(len(rows), bool), {}
    for kind in (kind for kind in VERTICAL if kind in source.variables):
        if any(kind in each.components[0].layout.levels for each in vectors if _has_levels(each)):
            aloft |= np.isfinite(source.variables[kind].values[rows])
    for has_levels in np.unique(aloft):
        fitting = [each for each in vectors if _has_levels(each) == has_levels]
        if len(fitting) != 1:
            first = [each.names[0] for each in fitting or vectors]
            raise XdaError(
                f"{name!r} could belong to the vector of any of {listing(first)}. Name the "
                f"columns after one, as in '{first[0]}_speed' and '{first[0]}_direction', or "
                f"'{first[0]}_eastward' and '{first[0]}_northward'."
            )
        found[fitting[0]] = rows[aloft == has_levels]
    return found


def _has_levels(vector: Vector) -> bool:
    return vector.components[0].layout.has_levels


def _from_polar(
    source: xr.Dataset,
    columns: dict[str, Array],
    polar: Mapping[Vector, Mapping[str, list[Integers]]],
) -> tuple[dict[str, Array], Integers]:
    """The columns with two components for each report, and the source's row for each new one."""
    kept, records, parts = np.ones(source.sizes["obs"], bool), [], []
    for vector, rows in polar.items():
        speeds, towards, coming = (
            np.sort(np.concatenate([np.arange(0), *rows.get(part, [])]))
            for part in (SPEED, TOWARDS, FROM)
        )
        directions = np.union1d(towards, coming)
        if (components := np.isin(columns["variable"], vector.names)).any():
            site = _sites(source, np.arange(len(kept)))  # a report counts once
            speeds, directions = (
                e[~np.isin(site[e], site[components])] for e in (speeds, directions)
            )
        if not (len(speeds) and len(directions)):
            continue
        kept[speeds] = kept[directions] = False
        speed, direction = _paired(source, speeds, directions)
        usable = _usable(source, columns, speed, direction)
        values, errors = _components(*usable, np.where(np.isin(direction, coming), -1, 1))
        either = np.where(speed < 0, direction, speed), np.where(direction < 0, speed, direction)
        for number, part in enumerate((EAST, NORTH)):
            records.append(either[number])
            parts.append(
                {
                    "variable": np.full(len(speed), vector.names[number], object),
                    "standard_name": np.full(len(speed), f"{part}_{vector.quantity}", object),
                    "units": np.where(speed < 0, "", columns["units"][speed]),
                    "value": values[number],
                    "error": errors[number],
                }
            )
    record = np.concatenate([np.flatnonzero(kept), *records])
    order = np.argsort(record, kind="stable")
    joined = {
        key: np.concatenate([each[kept], *(part[key] for part in parts)])[order]
        for key, each in columns.items()
    }
    texts = {key: each.astype(str) for key, each in joined.items() if each.dtype == object}
    return joined | texts, record[order]


def _sites(source: xr.Dataset, rows: Integers) -> Integers:
    placing = [source.variables[key].values[rows] for key in _PLACING if key in source.variables]
    return label(0 * rows, *placing)


def _paired(source: xr.Dataset, speeds: Integers, directions: Integers) -> Integers:
    """(2, report): the rows of its speed and its direction, or −1. They share a place and time."""
    rows = np.concatenate([speeds, directions])
    side = (np.arange(len(rows)) >= len(speeds)).astype(np.int64)
    site = _sites(source, rows)
    # Reports that share those are told apart by their other columns, and then by their order.
    if pd.Index(2 * site + side).has_duplicates:
        for key, each in source.variables.items():
            if each.dims == ("obs",) and key not in ("value", "error"):
                finer = label(site, each.values[rows])
                site = finer if _matches(finer, side) == _matches(site, side) else site
    report = label(site, pd.Series(rows).groupby([site, side]).cumcount().to_numpy())
    pairs = np.full((2, report.max() + 1), -1)
    pairs[side, report] = rows
    return pairs


def _matches(site: Integers, side: Integers) -> int:
    counts = [np.bincount(site[side == each], minlength=len(site)) for each in (0, 1)]
    return int(np.minimum(*counts).sum())


def _usable(
    source: xr.Dataset, columns: Mapping[str, Array], speed: Integers, direction: Integers
) -> tuple[Floats, Floats, Floats, Floats]:
    """Speed, direction in degrees, and their errors; NaN for what is lacking or impossible."""
    value, error = columns["value"].copy(), columns["error"].copy()
    is_shared = error[speed] == error[direction]  # one column of errors speaks of the speed
    for unit in set(columns["units"][direction]):
        rows = direction[(columns["units"][direction] == unit) & (direction >= 0)]
        value[rows] *= (degrees := units.factor(unit, "degree") or 1.0)
        error[rows] *= degrees
    if "rejected" in source.variables:
        value[source.variables["rejected"].values.astype(bool)] = np.nan
    # Codes such as 990 and 999 stand for a direction that varies.
    return (
        np.where((speed >= 0) & (value[speed] >= 0), value[speed], np.nan),
        np.where(
            (direction >= 0) & (np.abs(value[direction]) <= 360.001), value[direction], np.nan
        ),
        error[speed],
        np.where((direction >= 0) & ~is_shared, error[direction], np.nan),
    )


def _components(
    speed: Floats, direction: Floats, along: Floats, turning: Floats, sign: Integers
) -> tuple[Floats, Floats]:
    """Eastward and northward values (2, report), and their errors.

    Across the flow the error is speed × that of the direction; without one, that of the speed.
    """
    is_calm = speed == 0
    angle = np.deg2rad(np.where(is_calm, 0.0, direction))
    axis = np.array([np.sin(angle), np.cos(angle)])
    across = np.hypot(speed, along) * np.deg2rad(turning)
    across = np.where(is_calm | np.isnan(across), along, across)
    return sign * speed * axis + 0.0, np.hypot(along * axis, across * axis[::-1])
