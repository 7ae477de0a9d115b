"""What every reader hands over: named columns whose meaning is not yet settled."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xda.arrays import Array, Booleans, Integers
from xda.errors import XdaError, listing, warn
from xda.io.names import key, split_header, unused_name, without_unit
from xda.io.request import Request

# Among a column's attributes, marks times that knew their zone and are now in UTC.
ZONED = "zoned"

# Marks a column whose header occurs again, which matters only if the column is used.
REPEATED = "repeated_header"

# Marks a column that only rides along, whatever its name suggests.
DESCRIPTIVE = "descriptive"

# Says that a column is to be added to the time or the depth, as in "+time" or "-depth".
OFFSET = "offset_of"

# The numbers that stand for no value in a column, by the file's own account.
MISSING_MARKS = "missing_marks"

# Why the units that a column does not state must not be taken for the background's.
DOUBTFUL_UNITS = "doubtful_units"

# A regular expression that the bad ones among a column's flags match.
BAD_FLAGS = "bad_flags"

# The coordinate system of a column of points, or None where it has none.
CRS = "coordinate_system"

# Among a table's attributes, the zone that its title gives for its times.
TIME_ZONE = "stated_time_zone"

MOST_COLUMNS = 5_000
_LONGEST_NAME = 300


@dataclass(frozen=True)
class Column:
    values: Array
    attrs: Mapping[str, Any] = field(default_factory=dict)
    dims: tuple[str, ...] = ("obs",)
    # Its name before `rename`.
    origin: str = ""
    # Whether the source itself calls it a coordinate.
    declared: bool = False
    # Whether every cell is known to be a `str`, which takes long to find out.
    all_text: bool = False
    # An array and what `distinct` gives for it, if its reader knows.
    coded: tuple[Array, Integers, list[str]] | None = None

    def attribute(self, name: str) -> str:
        return str(self.attrs.get(name, "")).strip()

    @property
    def ancillaries(self) -> list[str]:
        """The names in its CF attribute `ancillary_variables`."""
        return self.attribute("ancillary_variables").replace(",", " ").split()

    def texts(self) -> Array:
        return self.values if self.all_text else as_text(self.values)

    def distinct(self) -> tuple[Integers, list[str]]:
        """Each cell's place among the different texts of the column, and those texts."""
        if self.coded and self.coded[0] is self.values:
            return self.coded[1:]
        cells = (self.values if self.values.dtype.kind == "U" else self.texts()).ravel()
        if cells.size and (cells[:50] == cells[-1]).all() and (cells == cells[0]).all():
            return np.zeros(cells.size, dtype=np.intp), [str(cells[0])]
        codes, texts = pd.factorize(cells)
        return codes, [str(text) for text in texts]

    def holding(self, values: Array) -> Column:
        return replace(self, values=values, dims=("obs",))


@dataclass(frozen=True)
class Table:
    columns: dict[str, Column]
    # How messages refer to the source.
    label: str = "the observations"
    # The CF featureType in lower case, if there is one.
    feature: str = ""
    # Whether a row with no value is only there to fill a rectangular array.
    padded: bool = False
    # The decimal mark that the rest of a text file uses.
    decimal: str = "."
    # Riding columns with `further` dimensions than the observed values, and their coordinates.
    arrays: dict[str, Column] = field(default_factory=dict)
    further: frozenset[str] = frozenset()
    # What the source says of itself: global attributes, or the entries above a header.
    attrs: Mapping[str, Any] = field(default_factory=dict)
    # The rest of a source whose fields lie on several grids or kinds of level.
    others: Sequence[Table] = ()

    @cached_property
    def by_key(self) -> dict[str, list[str]]:
        """The columns' names, without the differences that people do not mean."""
        names: dict[str, list[str]] = {}
        for name in self.columns:
            names.setdefault(key(name), []).append(name)
        return names

    def constant(self, text: str) -> Column:
        """A column that says the same in each row of a flat table."""
        size = next(iter(self.columns.values())).values.size
        return Column(np.full(size, text, dtype=object), all_text=True)


def check_size(rows: int, columns: int, label: str, filled: int | None = None) -> None:
    """Refuse a table that is too wide, or that would be far larger than its `filled` cells."""
    if columns > MOST_COLUMNS:
        raise XdaError(
            f"{label} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. Give each "
            "station or time a row of its own, as pandas.melt does."
        )
    if filled is not None and rows * columns > 20 * filled + 2_000_000:
        raise XdaError(
            f"{label} would make {rows:,} rows of {columns:,} columns, nearly all of them empty or "
            "repeated. Keep only the columns that you need, or name them with variables=[...]."
        )


def dimension_sizes(columns: Iterable[Column]) -> dict[str, int]:
    return {
        dim: size
        for column in columns
        for dim, size in zip(column.dims, column.values.shape, strict=True)
    }


def as_text(values: Array) -> Array:
    """An object array of `str`, empty where a cell is missing."""
    if values.dtype.kind == "U":
        return values.astype(object)
    if values.dtype.kind == "O" and pd.api.types.infer_dtype(values, skipna=False) == "string":
        return values
    if values.dtype.kind == "S" and values.tobytes().isascii():
        return np.asarray(np.strings.strip(values, b"\0 ")).astype(str).astype(object)
    cells = values.ravel()
    texts = np.full(cells.size, "", dtype=object)
    present = ~pd.isna(cells)
    texts[present] = [_spell(cell) for cell in cells[present]]
    return texts.reshape(values.shape)


def as_names(texts: list[str], label: str) -> Array:
    """Of variables or units, in an array that gives each the room of the longest."""
    if long := next((text for text in texts if len(text) > _LONGEST_NAME), ""):
        raise XdaError(
            f"{long[:40]!r}... in {label} is too long for the name of a variable or a unit: the "
            f"limit is {_LONGEST_NAME} characters. Look for a quote that is not closed."
        )
    return np.array(texts, dtype=str)


def is_blank(values: Array) -> Booleans:
    if values.dtype.kind == "S":
        return np.asarray(values == b"")
    blank: Booleans = pd.isna(values)
    return blank | (values == "") if values.dtype.kind in "OU" else blank


def holds_cftime(values: Array) -> bool:
    if values.dtype.kind != "O":
        return False
    first = next((cell for cell in values.flat if cell is not None and cell == cell), None)
    return hasattr(first, "calendar")


def _spell(cell: object) -> str:
    if isinstance(cell, bytes):
        try:
            return cell.decode().strip("\0 ")
        except UnicodeDecodeError:
            return cell.decode("latin-1").strip("\0 ")
    # A gap in a column of whole numbers turns them into floats.
    return str(cell).removesuffix(".0") if isinstance(cell, float | np.floating) else str(cell)


def keyed_by_header(headers: Iterable[str], columns: Iterable[Column]) -> dict[str, Column]:
    named: dict[str, Column] = {}
    counts: Counter[str] = Counter()
    for header, column in zip(_with_owners(list(headers)), columns, strict=True):
        if header in named and not _same(named[header], column):
            named[header] = replace(named[header], attrs={**named[header].attrs, REPEATED: 1})
        counts[header] += 1
        numbered = f"{header}_{counts[header]}" if header in named else header
        named[unused_name(header, named) if numbered in named else numbered] = column
    return named


def _with_owners(headers: list[str]) -> list[str]:
    """Of several columns called "Flag", each belongs to the column before it."""
    counts = Counter(headers)
    is_flag = re.compile(r"flags?|q[cfa]|qcflag|quality(flag|code)?|qv:\w+").fullmatch
    return [
        f"{split_header(before)[0]}_flag"
        if counts[own] > 1 and before and is_flag(key(own))
        else own
        for before, own in zip(["", *headers], headers, strict=False)
    ]


def relabel(table: Table, request: Request) -> Table:
    """Move units from headers to attributes, and apply `rename`."""
    parts = _split_headers(table, request)
    present = {*parts, *(stem for stem, _ in parts.values())}
    wanted = {header: renamed(request, present, header, parts[header][0]) for header in parts}
    _refuse_collisions(wanted, table.label)
    columns: dict[str, Column] = {}
    targets = set(wanted.values())
    for header, column in table.columns.items():
        stem, unit = parts[header]
        name = wanted[header] or stem
        if not wanted[header] and name in targets:
            name = unused_name(f"reported_{name}", present)
        if wanted[header] and not (unit or column.attribute("units")):
            _warn_of_unknown_units(header, name, table.label, request)
        attrs = {"units": unit, **column.attrs} if unit else column.attrs
        columns[name] = replace(column, attrs=attrs, origin=stem)
    request.met.update(present, columns)
    return replace(table, columns=columns)


def _warn_of_unknown_units(header: str, name: str, label: str, request: Request) -> None:
    found = re.search(
        r"\((?!\d)([^()]*(?:[/°%^²³]|\bdeg|\bgrad|[a-z]-\d|tenth)[^()]*|0\.1 ?[^()]+)\)",
        header[:300],
        re.I,
    )
    if found and request.units_of(name, header) is None:
        warn(
            f"{found[1]!r} in the header {header!r} of {label} is not a known unit, so the numbers "
            f"are taken as they are. Give units={{{name!r}: ...}} to have them converted."
        )


def renamed(request: Request, present: Collection[str], *spellings: str) -> str | None:
    """What `rename` makes of a name. Case counts only where it tells `present` names apart."""
    rename = {str(old): new for old, new in request.rename.items()}
    for spelling in spellings:
        if spelling in rename:
            return rename[spelling]
    keys = {key(spelling) for spelling in spellings}
    return next(
        (new for old, new in rename.items() if key(old) in keys and old not in present), None
    )


def _split_headers(table: Table, request: Request) -> dict[str, tuple[str, str]]:
    whole = {*request.expected.variables, *request.expected.coordinates}
    parts = {name: (name, "") if name in whole else split_header(name) for name in table.columns}
    lacking = set(map(key, request.expected.riding)).difference(table.by_key)
    for header, (stem, unit) in parts.items():  # "elevation_ft" is the covariate "elevation"
        if key(without_unit(stem)) in lacking:
            parts[header] = (without_unit(stem), unit)
    counts = Counter(stem for stem, _ in parts.values())
    keys = table.by_key
    for header, (stem, unit) in parts.items():  # beside "temp_b", "temp_c" is a third sensor
        if unit.lower() in ("c", "f", "k") and stem == header:
            before = key(without_unit(header)) + chr(ord(unit.lower()) - 1)
            parts[header] = (stem, "" if before in keys else unit)
    return {
        header: (stem if counts[stem] == 1 else header, unit)
        for header, (stem, unit) in parts.items()
    }


def _refuse_collisions(wanted: dict[str, str | None], label: str) -> None:
    for name, count in Counter(wanted.values()).items():
        if name and count > 1:
            headers = [header for header in wanted if wanted[header] == name]
            raise XdaError(
                f"`rename` gives the columns {listing(headers)} of {label} the same name, "
                f"{name!r}. Rename one, or read the source once for each and pass a list."
            )


def _same(first: Column, second: Column) -> bool:
    return bool((first.texts() == second.texts()).all())


def read_frame(frame: pd.DataFrame, label: str) -> Table:
    named = [(_header(name), series) for name, series in frame.items()]
    headers = {header for header, _ in named}
    levels = [(header, level) for header, level in _index_levels(frame) if header not in headers]
    pairs: list[tuple[str, Any]] = [*levels, *named]
    columns = keyed_by_header(
        (header for header, _ in pairs), (_column(cells) for _, cells in pairs)
    )
    return without_empty_rows(Table(columns, label))


def without_empty_rows(table: Table) -> Table:
    arrays = [column.values for column in table.columns.values()]
    if not arrays:
        return table
    arrays.sort(key=lambda array: array.dtype.kind in "OS")  # numbers rule out most rows cheaply
    empty = np.flatnonzero(is_blank(arrays[0]))
    for array in arrays[1:]:
        empty = empty[is_blank(array[empty])]
    if not empty.size:
        return table
    columns = table.columns.items()
    return replace(table, columns={k: v.holding(np.delete(v.values, empty)) for k, v in columns})


def plain_array(cells: pd.Series[Any] | pd.Index[Any]) -> Array:
    """The cells in one of NumPy's own types, with times in UTC."""
    dtype = cells.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return cells.to_numpy()
    if isinstance(dtype, pd.StringDtype):
        return cells.to_numpy(dtype=object, na_value="")
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex(cells).to_timestamp().to_numpy()
    if dtype.kind == "M":
        return _in_utc(cells)
    values = cells.to_numpy(dtype=object)
    return _from_objects(np.where(pd.isna(values), np.nan, values))


def _column(cells: pd.Series[Any] | pd.Index[Any]) -> Column:
    attrs: dict[str, Any] = {ZONED: 1} if isinstance(cells.dtype, pd.DatetimeTZDtype) else {}
    if cells.dtype.name == "geometry":  # of geopandas
        attrs[CRS] = getattr(cells.array, "crs", None)
    return Column(plain_array(cells), attrs, all_text=isinstance(cells.dtype, pd.StringDtype))


def _from_objects(values: Array) -> Array:
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("integer", "boolean") and not pd.isna(values).any():
        return np.array(values.tolist())
    if kind in ("integer", "integer-na", "floating", "mixed-integer-float", "decimal", "boolean"):
        return values.astype(np.float64)
    if kind in ("datetime", "datetime64", "date") and not holds_cftime(values):
        return _in_utc(values)
    return values


def _in_utc(cells: Any) -> Array:
    return pd.DatetimeIndex(pd.to_datetime(cells, utc=True)).tz_convert(None).to_numpy()


def _header(label: object) -> str:
    if not isinstance(label, tuple):
        return str(label)
    # Two header rows are a name above its units.
    name, *rest = [str(part) for part in label if not str(part).startswith("Unnamed:")] or [""]
    return " ".join([name, *(f"({part})" for part in rest if part)])


def _index_levels(frame: pd.DataFrame) -> list[tuple[str, Any]]:
    """The levels of the index that say more than the number of the row."""
    levels = []
    for place, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(place)
        dated = isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)
        if name is not None:
            levels.append((str(name), level))
        elif dated or (level.dtype == object and holds_cftime(level.to_numpy())):
            levels.append(("time", level))
    return levels


def stack_kinds(
    kinds: Sequence[Mapping[str, Array | str | float]], shared: Mapping[str, Column], label: str
) -> Table:
    """One row for each value that is present, location by location.

    Each kind maps the same columns of the long form to one value, or to one for each location.
    """
    present = ~np.isnan(np.stack([kind["value"] for kind in kinds], axis=1))  # (locations, kinds)
    rows, which = np.nonzero(present)
    columns = {name: column.holding(column.values[rows]) for name, column in shared.items()}
    for name in kinds[0]:
        stacked = np.stack(np.broadcast_arrays(*(kind[name] for kind in kinds)), axis=-1)
        columns[name] = Column(stacked[which] if stacked.ndim == 1 else stacked[present])
    columns["variable"] = Column(columns["variable"].values, {"inferred": 1})
    return Table(columns, label)
