"""The way in: from any sources to one long form."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from xda.errors import XdaError
from xda.io.combine import concatenate
from xda.io.expected import Expected
from xda.io.flatten import flatten
from xda.io.labels import relabel
from xda.io.longform import as_dataset, long_form
from xda.io.request import Request
from xda.io.riding import with_roles
from xda.io.sources import read_source

_Single: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset | xr.DataArray
Source: TypeAlias = _Single | Sequence[_Single]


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
) -> xr.Dataset:
    """Read observations into the long form: a Dataset with one row on `obs` for each value.

    Parameters
    ----------
    source
        A path, a DataFrame, a Dataset or a DataArray, or a list of these. A file may be a text
        table, NetCDF (CF points, series, profiles or grids; Argo; IODA), a DART sequence, or in a
        format added by `register_reader`.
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
    needs_position: bool = True,
) -> xr.Dataset:
    """`read_observations`, guided by what the background holds."""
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
    )
    sources = source if isinstance(source, list | tuple) else [source]
    if not sources:
        raise XdaError("The list of observation sources is empty. Give one file or table or more.")
    forms = []
    for each in sources:
        table = relabel(read_source(each, request), request)
        forms += [long_form(*flat, request) for flat in flatten(*with_roles(table, request))]
    request.report_unmet()
    return as_dataset(concatenate(forms))


def _several(given: object) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
