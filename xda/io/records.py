"""JSON and GeoJSON as a table: records, parallel arrays, or either inside objects.

What lies beside a list holds for each of its rows, as a station's position does for its reports.
"""

import json
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xda.errors import XdaError, listing, warn
from xda.io.names import key, unused_name, usual_role
from xda.io.request import Request
from xda.io.table import CRS, DESCRIPTIVE, Table, check_size, read_frame

# A value by the keys that lead to it.
_Path = tuple[str, ...]
_Row = dict[_Path, Any]

# Comments above a document, and the fence around one that was copied from a page.
_ABOVE = re.compile(rb"(?:[ \t]*(?://|```).*\n)*")
_START = re.compile(rb'\s*(\{\s*["}]|\[\s*([\[{\]]|"[^"\n]*"\s*,))')
_DEEPEST = 30


def is_json(text: bytes) -> bool:
    return _START.match(text, _start(text)) is not None


def _start(text: bytes) -> int:
    found = _ABOVE.match(text)
    return found.end() if found else 0


def read_json(text: bytes, label: str, request: Request) -> Table:
    document = _load(text[_start(text) :].decode().rstrip().removesuffix("```"), label)
    walk = _Walk(label, len(text))
    rows = walk.rows(document, ())
    paths = list(dict.fromkeys(path for row in rows for path in row))
    check_size(len(rows), len(paths), label, filled=len(text))
    if not paths:
        raise XdaError(
            f"{label} is JSON, but holds no table. It needs records, as in "
            '[{"lat": 41, "lon": 11, "t2m": 280}], or GeoJSON points.'
        )
    if walk.rivals:
        warn(
            f"{label} holds several lists of values, and {listing(walk.rivals)} is not read. To "
            "use it, make a DataFrame of it with pandas.json_normalize."
        )
    if walk.ignored:
        request.account.remark(f"These lists are ignored: {listing(walk.ignored)}.")
    names = _names(paths)
    cells = {names[path]: _series([row.get(path) for row in rows]) for path in paths}
    table = read_frame(pd.DataFrame(cells), label)
    columns = dict(table.columns)
    for path, name in names.items():
        attrs = dict(columns[name].attrs)
        if unit := walk.units.get(path[-1]):
            attrs["units"] = unit
        if name == "geometry" and (crs := _crs(document)):
            attrs[CRS] = crs
        if path in walk.about_all and not usual_role(name)[0]:
            attrs[DESCRIPTIVE] = 1
        columns[name] = replace(columns[name], attrs=attrs)
    return replace(table, columns=columns)


def _load(text: str, label: str) -> Any:
    """One document, or one on each line."""
    # Half of a surrogate pair is no character, and could not be saved.
    text = re.sub(r"(?i)(\\\\|\\ud[89ab]..\\ud[c-f]..)|\\ud[89a-f]..", lambda m: m[1] or "?", text)
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in text.split("\n") if line.strip()]
    except (ValueError, RecursionError) as error:
        raise XdaError(
            f"{label} starts like JSON but is damaged or cut short ({str(error)[:200]}). Mend it "
            "or fetch it again."
        ) from None


@dataclass
class _Walk:
    """Turns a document into rows, and notes what it learns or leaves out on the way."""

    label: str
    size: int
    units: dict[str, str] = field(default_factory=dict)
    # Lists that are left out: those of values, and the others.
    rivals: dict[str, None] = field(default_factory=dict)
    ignored: dict[str, None] = field(default_factory=dict)
    # What the document says beside its list, such as a count.
    about_all: set[_Path] = field(default_factory=set)
    cells: int = 0

    def rows(self, node: Any, path: _Path, depth: int = 0) -> list[_Row]:
        self._check_depth(depth)
        if isinstance(node, list):
            if node and isinstance(node[0], list) and all(isinstance(k, str) for k in node[0]):
                node = self._named(node[0], node[1:])
            items = (each for each in node if isinstance(each, dict))
            return [row for each in items for row in self.rows(each, path, depth + 1)]
        own: _Row = {}
        lists: dict[str, list[_Row]] = {}
        self._gather(node, path, own, lists, depth)
        if not lists:
            return [own]
        chosen = max(lists, key=lambda name: _rank(lists[name]))
        for name, rows in lists.items():
            if name != chosen:
                (self.rivals if len(rows) > 1 and _rank(rows)[1] else self.ignored)[name] = None
        self.cells += len(lists[chosen]) * (len(own) + 1)
        check_size(self.cells // (len(own) + 1), len(own) + 1, self.label, filled=self.size)
        if not depth and len(lists[chosen]) > 1:
            self.about_all.update(own)
        return [own | row for row in lists[chosen]]

    def _gather(
        self, node: dict[str, Any], path: _Path, own: _Row, lists: dict[str, list[_Row]], depth: int
    ) -> None:
        """Sort an object's entries into single values, and lists of rows."""
        self._check_depth(depth)
        if records := self._as_records(node):
            lists["/".join(path)] = self.rows(records, path, depth + 1)
            return
        is_geo = node.get("type") in ("Feature", "FeatureCollection")
        arrays: dict[int, dict[_Path, list[Any]]] = {}
        for name, value in node.items():
            if is_geo and name in ("type", "bbox", "crs"):
                continue
            if not isinstance(value, dict | list) or _is_geometry(value):
                own[*path, name] = value
            elif isinstance(value, dict) and _is_quantity(value):
                own |= _quantity((*path, name), value)
            elif isinstance(value, dict) and key(name).endswith("units"):
                self.units |= {k: v for k, v in value.items() if isinstance(v, str)}
            elif isinstance(value, dict):
                self._gather(value, (*path, name), own, lists, depth + 1)
            elif value and not any(isinstance(each, dict | list) for each in value):
                arrays.setdefault(len(value), {})[*path, name] = value
            elif rows := self.rows(value, (*path, name), depth + 1):
                lists["/".join((*path, name))] = rows
            elif value:
                self.ignored[name] = None
        for group in arrays.values():
            title = "/".join(next(iter(group)))
            if len(group) > 1:
                rows_of_group = zip(*group.values(), strict=True)
                lists[title] = [dict(zip(group, row, strict=True)) for row in rows_of_group]
            else:
                self.ignored[title] = None

    def _as_records(self, node: dict[str, Any]) -> list[dict[str, Any]]:
        """The tables that pandas and ERDDAP write: rows below names, or objects by index."""
        names = node.get("columns", node.get("columnNames"))
        rows: Any = node.get("data", node.get("rows"))
        has_rows = isinstance(rows, list) and any(isinstance(row, list) for row in rows[:1])
        if isinstance(names, list) and has_rows:
            if isinstance(units := node.get("columnUnits"), list):
                self.units |= {
                    str(k): v for k, v in zip(names, units, strict=False) if isinstance(v, str)
                }
            records = self._named(names, rows)
            index = node.get("index")
            if isinstance(index, list) and len(index) == len(records):
                return [_indexed(*each) for each in zip(index, records, strict=True)]
            return records
        first = next(iter(node.values()), None)
        if not isinstance(first, dict) or not all(
            isinstance(each, dict) and each.keys() == first.keys() for each in node.values()
        ):
            return []
        if _places(node) and not _is_quantity(first):
            return [_indexed(row, {k: v[row] for k, v in node.items()}) for row in first]
        return [_indexed(*each) for each in node.items()] if _places(first) else []

    def _check_depth(self, depth: int) -> None:
        if depth > _DEEPEST:
            raise XdaError(f"{self.label} is JSON nested over {_DEEPEST} deep. Flatten it.")

    def _named(self, names: list[Any], rows: list[Any]) -> list[dict[str, Any]]:
        if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
            raise XdaError(
                f"A row of the JSON in {self.label} has not one cell for each of its "
                f"{len(names)} names. Write null in the gaps."
            )
        return [dict(zip(map(str, names), row, strict=True)) for row in rows]


def _indexed(label: object, record: dict[str, Any]) -> dict[str, Any]:
    """A record with its key, unless that only counts the rows."""
    if re.match(r"\d{4}-\d\d-\d\d|\d{12,13}$", str(label)):
        return {"time": label, **record}
    return record if re.fullmatch(r"0|[1-9]\d{0,3}", str(label)) else {"id": str(label), **record}


def _places(names: dict[str, Any]) -> bool:
    return any(usual_role(name)[0] in ("lat", "x") for name in names)


def _rank(rows: list[_Row]) -> tuple[bool, bool, int]:
    """Whether a list has positions, whether it has numbers, and its length."""
    first = rows[0] if rows else {}
    placed = any(path[-1] == "geometry" or _places({path[-1]: 0}) for path in first)
    numeric = any(type(value) in (int, float) for row in rows[:20] for value in row.values())
    return placed and len(first) > 2, numeric, len(rows)


def _is_geometry(value: object) -> bool:
    return isinstance(value, dict) and "type" in value and "coordinates" in value


def _is_quantity(value: dict[str, Any]) -> bool:
    """As in "temperature": {"value": 7.5, "unit": "degC"}."""
    plain = "value" in value and not any(isinstance(each, dict | list) for each in value.values())
    return plain and not any(usual_role(name)[0] in ("variable", "lat", "time") for name in value)


def _quantity(path: _Path, parts: dict[str, Any]) -> _Row:
    row: _Row = {}
    for name, value in parts.items():
        if key(name) in ("unit", "units", "unitcode", "uom"):
            name = "units"
            value = re.sub(r"^wmoUnit:|(?<=m)_(?=[sh]-1)", " ", str(value or "")).strip()
        row[path if name == "value" else (*path[:-1], f"{path[-1]}_{name}")] = value
    return row


def _names(paths: list[_Path]) -> dict[_Path, str]:
    """The last key alone, where that tells the values apart."""
    counts = Counter(path[-1] for path in paths)
    names: dict[_Path, str] = {}
    taken: set[str] = set()
    for path in paths:
        name = (
            path[-1] if counts[path[-1]] == 1 else "_".join(path[-2:]).removeprefix("properties_")
        )
        names[path] = "geometry" if path[-2:] == ("features", "geometry") else name
        names[path] = unused_name(names[path], taken)
        taken.add(names[path])
    return names


def _series(cells: list[Any]) -> pd.Series[Any]:
    values = np.empty(len(cells), dtype=object)
    for row, cell in enumerate(cells):
        as_text = isinstance(cell, str) or (type(cell) is int and abs(cell) >= 2**63)
        values[row] = str(cell).strip() if as_text else cell
    return pd.Series(values, dtype=object)


def _crs(document: Any) -> str:
    """GeoJSON from before its standard may name another coordinate system."""
    try:
        return str(document["crs"]["properties"]["name"])
    except LookupError, TypeError:
        return ""
