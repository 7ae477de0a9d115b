"""The one table of observations, from the reader to the result."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Array, Booleans, Floats, Integers
from xda.grids.space import Space
from xda.kernels.search import LEAF, Tree
from xda.kernels.tiles import is_placed, spatial_order
from xda.state.catalogue import text


class Status(IntEnum):
    """Saved results hold these numbers: add new ones at the end."""

    USED = 0
    MISSING_VALUE = 1
    INVALID_POSITION = 2
    UNKNOWN_VARIABLE = 3
    REJECTED_BY_PROVIDER = 4
    OUTSIDE_TIME = 5
    OUTSIDE_GRID = 6
    NO_VERTICAL_POSITION = 7
    OUTSIDE_LEVELS = 8
    MASKED = 9
    OUT_OF_RANGE = 10
    DUPLICATE = 11
    BACKGROUND_CHECK = 12
    BUDDY_CHECK = 13
    SOFTENED = 14  # used, with a larger error
    THINNED = 15
    SUPEROBBED = 16
    VARIABLE_NOT_UPDATED = 17


def flag(status: Integers, where: Booleans | Integers, reason: Status) -> None:
    """Drop observations, unless they already have a reason."""
    status[where] = np.where(is_used(status[where]), reason, status[where])


def is_used(status: Integers) -> Booleans:
    return (status == int(Status.USED)) | (status == int(Status.SOFTENED))  # type: ignore[no-any-return]


def flag_attributes() -> dict[str, Any]:
    return {
        "long_name": "what became of the observation",
        "flag_values": np.array(list(Status), dtype=np.int8),
        "flag_meanings": " ".join(each.name.lower() for each in Status),
    }


def reasons(status: Integers) -> dict[str, int]:
    """How many observations were dropped for each reason, in words."""
    counts = np.bincount(status[~is_used(status)], minlength=len(Status))
    return {
        each.name.lower().replace("_", " "): int(counts[each]) for each in Status if counts[each]
    }


class _Column[Values]:
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, table: Observations, owner: type) -> Values:
        return table.columns[self._name]  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Observations:
    """y and R: columns with one entry for each observed value. Each step adds its own.

    Those named below are the steps'. A method's `Needs` and its own tables are columns too, found
    as `observations[name]`.
    """

    columns: Mapping[str, Array]
    names: tuple[str, ...]  # of the observed variables
    space: Space
    source: xr.Dataset | None = None  # the long form that was read, with the user's columns
    shared: Mapping[str, Any] = field(default_factory=dict)  # what holds for all rows

    # Read. Values and errors are in the background's units, and once screened on its scale.
    record = _Column[Integers]()  # the row of `source`
    row = _Column[Integers]()  # the row among those of this analysis
    variable = _Column[Integers]()  # into `names`
    value = _Column[Floats]()
    error = _Column[Floats]()
    status = _Column[Integers]()
    # Placed
    points = _Column[Floats]()  # (row, 3)
    elapsed = _Column[Floats]()  # since the background's first time; NaN if not needed
    slot = _Column[Integers]()  # the background time that it belongs to
    cell = _Column[Integers]()  # the nearest grid node, and
    layer = _Column[Integers]()  # the nearest level
    # Observed
    predicted = _Column[Floats]()  # H(x) (row, member)
    # Screened, and analysed: the mean and the spread of H
    background = _Column[Floats]()
    background_spread = _Column[Floats]()
    analysis = _Column[Floats]()
    analysis_spread = _Column[Floats]()

    def __len__(self) -> int:
        return len(self.row)

    def __sizeof__(self) -> int:
        """A cluster's workers spill to disk by this."""
        return sum(each.nbytes for each in self.columns.values())

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def assign(self, **columns: Array) -> Observations:
        return Observations(
            {**self.columns, **columns}, self.names, self.space, self.source, self.shared
        )

    def sharing(self, **facts: Any) -> Observations:
        return replace(self, shared={**self.shared, **facts})

    def only(self, *names: str) -> Observations:
        """With these columns, as far as it has them, and those that say which row is which."""
        kept = {name: self[name] for name in ("row", "variable", "points", *names) if name in self}
        return Observations(kept, self.names, self.space, None, self.shared)

    def take(self, index: Integers) -> Observations:
        columns = {name: values[index] for name, values in self.columns.items()}
        return Observations(columns, self.names, self.space, self.source, self.shared)

    def where(self, wanted: Booleans) -> Observations:
        return self if wanted.all() else self.take(np.flatnonzero(wanted))

    def part(self, rows: Integers) -> Observations:
        """Some rows, as those of an analysis of their own."""
        return self.take(rows).assign(row=np.arange(len(rows)))

    def in_spatial_order(self, rows: Integers | None = None) -> Observations:
        """All rows, or these. Sums over observations follow this order, whatever the chunks."""
        rows = np.arange(len(self)) if rows is None else rows
        groups = [rows]
        if "section" in self:  # which may have been put in order apart
            labels = self["section"][rows]
            groups = [rows[labels == each] for each in np.unique(labels)] or groups
        ordered = [own[spatial_order(self.points[own], LEAF)] for own in groups]
        return self.take(np.concatenate(ordered))

    def reported(self, name: str) -> Array | None:
        """A column of the source, if it has one."""
        variable = None if self.source is None else self.source.variables.get(name)
        if variable is None or variable.dims != ("obs",):
            return None
        return np.asarray(variable.values)[self.record]

    def units_of(self, name: str) -> str:
        """Of a column of the source."""
        return text(self.source.variables[name].attrs, "units") if self.source is not None else ""

    def as_dataset(self) -> xr.Dataset:
        """These rows of the source, with the values and errors that they now have."""
        assert self.source is not None
        return self.source.isel(obs=self.record).assign(
            value=("obs", self.value), error=("obs", self.error)
        )

    def rows_of(self, name: Hashable) -> Integers:
        return np.flatnonzero(self.variable == self.names.index(str(name)))

    def reports_of(self, name: str) -> tuple[Floats, Floats]:
        """The values and errors of a variable's usable rows."""
        own = self.used & (self.variable == self.names.index(name) if name in self.names else False)
        return self.value[own], self.error[own]

    def by_variable(self) -> Iterator[tuple[str, Integers]]:
        for code in np.unique(self.variable):
            yield self.names[code], np.flatnonzero(self.variable == code)

    def for_each_row(self, by_name: Mapping[Any, Any], default: float) -> Array:
        return np.array([by_name.get(name, default) for name in self.names], float)[self.variable]

    @property
    def used(self) -> Booleans:
        return is_used(self.status)

    @property
    def departure(self) -> Floats:
        """Observed minus the background's mean."""
        return self.value - self.predicted.mean(axis=1)

    @property
    def ensemble(self) -> Floats:
        """H of the members that carry the covariance: a static ensemble's, if there is one."""
        return self.columns.get("static", self.predicted)

    @cached_property
    def tree(self) -> Tree:
        """For searches, once the rows are in spatial order."""
        return Tree(self.points, self.row, self.space.wrap)

    def around(self, points: Floats, reach: float, most: int | None = None) -> Observations:
        """At least the observations that count for any of these points."""
        placed = is_placed(points)
        points = points if placed.all() else points[placed]
        if not (len(points) and len(self)):
            return self.take(np.arange(0))
        # One box around a wide block on a sphere would hold much that is far from it.
        wanted = np.zeros(len(self), bool)
        for part in np.array_split(
            points, min(1 + len(points) * len(self) // 10**9, 16, len(points))
        ):
            wanted[self.tree.around(part, reach, most)] = True
        return self.where(wanted)

    @classmethod
    def at(cls, points: Floats, space: Space, name: str = "") -> Observations:
        """Bare places, of one variable."""
        rows = np.arange(len(points))
        return cls({"row": rows, "variable": 0 * rows, "points": points}, (name,), space)

    @classmethod
    def none(cls, space: Space) -> Observations:
        return cls.at(np.empty((0, 3)), space)


def joined_tables(tables: Sequence[Observations]) -> Observations:
    """One after the other. All that have rows have the same columns."""
    first, *others = [each for each in tables if len(each)] or tables[:1]
    if not others:
        return first
    parts = {key: [each, *(other[key] for other in others)] for key, each in first.columns.items()}
    return first.assign(**{key: np.concatenate(each) for key, each in parts.items()})


def label(*columns: Array) -> Integers:
    """Number the distinct rows in the order in which they first appear."""
    labels = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        labels = pd.factorize(labels * len(distinct) + codes)[0]
    return labels
