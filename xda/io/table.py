"""What every reader hands over: named columns whose meaning is not yet settled."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xda.arrays import Array, Booleans, Integers

# Among a column's attributes, marks times that knew their zone and are now in UTC.
ZONED = "zoned"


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

    def attribute(self, name: str) -> str:
        return str(self.attrs.get(name, "")).strip()

    def texts(self) -> Array:
        return self.values if self.all_text else as_text(self.values)

    def distinct(self) -> tuple[Integers, list[str]]:
        """Each cell's place among the different texts of the column, and those texts."""
        cells = (self.values if self.values.dtype.kind == "U" else self.texts()).ravel()
        if cells.size and (cells[:50] == cells[-1]).all() and (cells == cells[0]).all():
            return np.zeros(cells.size, dtype=np.intp), [str(cells[0])]
        codes, texts = pd.factorize(cells)
        return codes, [str(text) for text in texts]

    def holding(self, values: Array) -> "Column":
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
    cells = values.ravel()
    texts = np.full(cells.size, "", dtype=object)
    present = ~pd.isna(cells)
    texts[present] = [_spell(cell) for cell in cells[present]]
    return texts.reshape(values.shape)


def is_blank(values: Array) -> Booleans:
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
