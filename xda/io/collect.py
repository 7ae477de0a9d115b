"""The way in: from any sources to one long form."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Array
from xda.errors import XdaError
from xda.io.compass import with_compass_points
from xda.io.dates import calendar_of
from xda.io.depths import with_density_apart, with_sea_floor_apart
from xda.io.geometry import with_points
from xda.io.longform import as_dataset, flatten, long_form, with_roles
from xda.io.names import POSITION
from xda.io.providers import with_conventions
from xda.io.request import Expected, Request
from xda.io.sources import read_source
from xda.io.table import Column, Table, as_text, dimension_sizes, is_blank, relabel
from xda.units import convert, factor, is_difference

type _Single = str | os.PathLike[str] | pd.DataFrame | xr.Dataset | xr.DataArray
type Source = _Single | Sequence[_Single]

_Form = dict[str, Column]
type _Marks = str | float | Iterable[str | float]


def read_observations(
    source: Source,
    *,
    rename: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    variables: str | Iterable[str] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    calendar: str | None = None,
    reject: Mapping[str, _Marks] | None = None,
    explain: bool = False,
) -> xr.Dataset:
    """Read observations into the long form: a Dataset with one row on `obs` for each value.

    Parameters
    ----------
    source
        A path, a DataFrame, a Dataset or a DataArray, or a list of these. A file may be a text
        table, a workbook, Parquet, JSON, GeoJSON, NetCDF (CF points, series, profiles or grids;
        Argo; IODA), BUFR, a DART sequence, or in a format added by `register_reader`.
    rename
        New names for columns and variables, as in ``{"Temp": "t2m"}``.
    units
        Units by variable or coordinate, as in ``{"t2m": "degC"}``. They override the source's and
        label the values without converting them. For ``"time"``, an origin or a time zone.
    variables
        The variables to read. By default, all numeric columns but the usual metadata.
    missing
        Marks for a missing value besides the usual ones, as in ``[999.9, "trace"]``.
    dayfirst
        Whether 03/04/2020 is in April, where the column does not show it.
    decimal
        ``"."`` or ``","``, where the numbers do not show it.
    encoding
        The encoding of a text file that is not Unicode.
    calendar
        The CF calendar of dates that do not state one, as in ``"360_day"``.
    reject
        For a column of flags, those that mark a bad value, as in ``{"t2m_qc": [3, 4]}``. They
        replace what xda would make of that column.
    explain
        Print what each column was taken to be, and why.

    Returns
    -------
    xarray.Dataset
        `variable`, `value`, `error` (a standard deviation, or NaN), the position, the time if
        there is one, and the other columns of the source.

    See Also
    --------
    register_reader : Add a file format.

    Examples
    --------
    A wide table of two stations, one of which lacks the pressure, gives three observations.

    >>> import pandas as pd
    >>> import xda
    >>> table = pd.DataFrame(
    ...     {"Lat": [50, 60], "Lon": [5, 10], "T (K)": [281.5, 275.0], "psl": [1013.0, None]}
    ... )
    >>> obs = xda.read_observations(table, rename={"T": "t2m"}, units={"psl": "hPa"})
    >>> print(obs[["variable", "value", "units", "lat"]].to_dataframe().to_string(index=False))
    variable  value units  lat
         t2m  281.5     K 50.0
         psl 1013.0   hPa 50.0
         t2m  275.0     K 60.0
    """
    return collect_observations(
        source,
        Expected(),
        rename=rename,
        units=units,
        variables=variables,
        missing=missing,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        calendar=calendar,
        reject=reject,
        explain=explain,
    )


def collect_observations(
    source: Source,
    expected: Expected,
    *,
    rename: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    variables: str | Iterable[str] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    calendar: str | None = None,
    reject: Mapping[str, _Marks] | None = None,
    explain: bool = False,
    needs_position: bool = True,
) -> xr.Dataset:
    """`read_observations`, guided by what the background holds."""
    if not isinstance(reject, Mapping | None):
        raise XdaError("`reject` maps columns to their bad flags, as in reject={'qc': [3, 4]}.")
    request = Request(
        expected=expected,
        rename=rename or {},
        units=units or {},
        variables=None if variables is None else _several(variables),
        missing=() if missing is None else _several(missing),
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        calendar=calendar,
        needs_position=needs_position,
        reject={str(name): _several(marks) for name, marks in (reject or {}).items()},
    )
    sources = source if isinstance(source, list | tuple) else [source]
    if not sources:
        raise XdaError("The list of observation sources is empty. Give one file or table or more.")
    tables = (read_source(each, request) for each in sources)
    parts = (part for table in tables for part in (table, *table.others))
    forms = [form for part in parts for form in _read(part, request)]
    if explain:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        print("\n".join(request.account.lines).encode(encoding, "replace").decode(encoding))
    request.report_unmet()
    return as_dataset(_concatenate(forms))


def _read(table: Table, request: Request) -> list[_Form]:
    table = with_conventions(with_points(table, request), request)
    table = with_sea_floor_apart(relabel(table, request), request)
    table = with_compass_points(with_density_apart(table, request), request)
    flat = flatten(*with_roles(table, request), request)
    forms = [long_form(*each, request) for each in flat]
    request.account.close(table.label, table.columns)
    return forms


def _several(given: object) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _concatenate(forms: list[_Form]) -> _Form:
    """The rows of all forms in order, each quantity in the units that it first appears in."""
    forms = [form for form in forms if form["value"].values.size] or forms[:1]
    if len(forms) == 1:
        return forms[0]
    sizes = [form["value"].values.size for form in forms]
    names = dict.fromkeys(name for form in forms for name in form)
    _check_further_dims(forms)
    joined = {name: _join(name, [form.get(name) for form in forms], sizes) for name in names}
    for name, column in joined.items():
        if f"{name}_units" in joined and (unit := column.attribute("units")):
            joined[f"{name}_units"] = Column(np.full(sum(sizes), unit))
    return _with_common_units(joined) if "units" in joined else joined


def _check_further_dims(forms: list[_Form]) -> None:
    first: _Form = {}
    sizes: dict[str, int] = {}
    for name, column in (each for form in forms for each in form.items()):
        like = first.setdefault(name, column)
        own = {dim: size for dim, size in dimension_sizes([column]).items() if dim != "obs"}
        sizes = own | sizes
        alike = set(like.dims) == set(column.dims) and own.items() <= sizes.items()
        if alike and "obs" not in column.dims:
            alike = xr.Variable(like.dims, like.values).broadcast_equals(
                xr.Variable(column.dims, _in_unit(column, like.attribute("units")))
            )
        if not alike:
            raise XdaError(
                f"The sources differ in the dimensions or the levels of {name!r}. Put them on the "
                "same levels, or give one source's columns and dimensions other names with "
                "Dataset.rename."
            )


def _join(name: str, parts: list[Column | None], sizes: list[int]) -> Column:
    given = [part for part in parts if part is not None]
    dims = given[0].dims
    if "obs" not in dims:
        return given[0]
    filled = [part for part in given if not is_blank(part.values).all()] or given[:1]
    attrs = {each: value for part in reversed(filled) for each, value in part.attrs.items()}
    if name == "time":
        _check_times(filled)
    unit = _common_unit(name, filled)
    if not unit:
        attrs.pop("units", None)
    arrays = {
        id(part): _in_unit(part, unit).transpose([*map(part.dims.index, dims)]) for part in filled
    }
    kinds = {array.dtype.kind for array in arrays.values()}
    if len(kinds) > 1 and not kinds <= set("biuf"):
        arrays, kinds = {place: as_text(array) for place, array in arrays.items()}, {"O"}
    if kinds == {"M"} and len({array.dtype for array in arrays.values()}) > 1:
        arrays = {place: array.astype("M8[us]") for place, array in arrays.items()}
    like = next(iter(arrays.values()))
    pieces = [
        arrays[id(part)] if id(part) in arrays else _gap(name, like, size)
        for part, size in zip(parts, sizes, strict=True)
    ]
    return Column(np.concatenate(pieces), attrs, dims, declared=given[0].declared)


def _gap(name: str, like: Array, size: int) -> Array:
    kind, shape = like.dtype.kind, (size, *like.shape[1:])
    if kind in "iuf":
        return np.full(shape, np.nan)
    fill = {"b": False, "M": "NaT", "m": "NaT"}.get(kind, np.nan if name == "time" else "")
    return np.full(shape, fill, dtype=like.dtype)


def _common_unit(name: str, parts: list[Column]) -> str:
    units = [part.attribute("units") for part in parts]
    unit = next(filter(None, units), "")
    if name not in (*POSITION, "time"):
        return unit if all(each == unit or factor(each, unit) for each in units) else ""
    # A bare depth or height beside metres is in metres. A bare pressure could be anything.
    if unit and not all(units) and not (name in ("depth", "height") and factor(unit, "m") == 1):
        raise XdaError(
            f"One source gives {name!r} in {unit!r} and another gives it without units. Read that "
            f"one first, with read_observations(source, units={{{name!r}: ...}})."
        )
    return unit


def _in_unit(part: Column, unit: str) -> Array:
    own = part.attribute("units")
    if unit and own and own != unit and part.values.dtype.kind in "iuf":
        return convert(part.values, own, unit)
    return part.values


def _check_times(parts: list[Column]) -> None:
    kinds = {
        "plain numbers" if part.values.dtype.kind == "f" else f"{_calendar(part.values)} dates"
        for part in parts
    }
    if len(kinds) > 1:
        raise XdaError(
            f"The sources mix times of different kinds: {' and '.join(sorted(kinds))}. Read them "
            "one by one with `calendar` or units={'time': ...} so that they agree."
        )


def _calendar(times: Array) -> str:
    return calendar_of(times) if times.dtype.kind == "O" else "standard"


def _with_common_units(form: _Form) -> _Form:
    variable, units = form["variable"].values, form["units"].values
    value, error = form["value"].values, form["error"].values
    for name in np.unique(variable):
        stated = (variable == name) & (units != "")
        target = str(units[np.argmax(stated)])
        meanings = form["standard_name"].values[stated] if "standard_name" in form else ()
        difference = is_difference(*map(str, {name, *meanings}))
        for unit in map(str, np.unique(units[stated])):
            if unit != target and factor(unit, target) is not None:
                rows = stated & (units == unit)
                value[rows] = convert(value[rows], unit, target, difference=difference)
                error[rows] = convert(error[rows], unit, target, difference=True)
                units[rows] = target
    return form
