"""Which observations are withheld together."""

import numbers

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xda import lengths
from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError, suggestion
from xda.grids.space import EARTH_RADIUS, Space
from xda.observations.quality import sites
from xda.observations.table import Observations, label

type Folds = int | str | ArrayLike

_BLOCK_FOLDS = 5

_BY_VALUE = ("variable", "value", "error", "units", "standard_name", "rejected")


def fold_labels(folds: Folds, table: Observations, seed: int) -> Array:
    """A label for each row of the long table."""
    labels, usable = _labels(folds, table, np.random.default_rng(seed)), table.used
    if (blank := pd.isna(labels) & usable).any():
        raise XdaError(f"Observation {blank.argmax()} has no fold. Give every row a label.")
    if len(pd.unique(labels[usable])) < 2:
        raise XdaError(
            f"The {usable.sum():,} usable observations make fewer than two folds, so none is left "
            "to predict from. Give more observations, more labels or smaller blocks."
        )
    return labels


def _labels(folds: Folds, table: Observations, random: np.random.Generator) -> Array:
    if isinstance(folds, str):
        if (column := table.reported(folds)) is not None:
            return column
        return _first_copies(table) if folds == "loo" else _by_blocks(folds, table, random)
    if np.ndim(folds):
        return _given(np.asarray(folds), table)
    if not isinstance(folds, numbers.Integral) or not 2 <= int(folds) <= len(table):
        raise XdaError(
            f"folds must be a count from 2 to the {len(table):,} observations, a label for each "
            f'row, a column\'s name, "loo", or a block\'s width such as "300 km"; got {folds!r}.'
        )
    reports = _reports(table)
    units = reports if int(folds) <= reports.max() + 1 else table.row
    return _dealt(units[_first_copies(table)], int(folds), random)


def _first_copies(table: Observations) -> Integers:
    """The first row with the same site and value. A copy left in would predict itself."""
    copies = label(sites(table), table.value)
    return np.where(table.used, np.unique(copies, return_index=True)[1][copies], table.row)


def _dealt(units: Integers, count: int, random: np.random.Generator) -> Integers:
    codes, distinct = pd.factorize(units)
    return random.permutation(len(distinct))[codes] % count


def _given(labels: Array, table: Observations) -> Array:
    rows = len(table)
    if labels.shape == (rows,):
        return labels
    reports = _reports(table)
    if labels.shape == (wide := int(reports.max(initial=-1)) + 1,):
        return labels[reports]
    raise XdaError(
        f"folds has the shape {labels.shape}, but the table has {wide:,} rows with {rows:,} "
        "observed values. Give one label for each, or put them in a column and give its name."
    )


def _reports(table: Observations) -> Integers:
    """The row of a wide table that each value came from: its values follow each other, differ in
    their variable, and share every other column.
    """
    assert table.source is not None
    starts = np.arange(len(table)) == 0
    for name, column in table.source.variables.items():
        if name not in _BY_VALUE and column.dims == ("obs",):
            codes = pd.factorize(column.values)[0]
            starts[1:] |= codes[1:] != codes[:-1]
    run = np.cumsum(starts)
    repeat = pd.Series(run).groupby([run, table.variable]).cumcount().to_numpy()
    return pd.factorize(run * (repeat.max(initial=0) + 1) + repeat)[0]  # type: ignore[no-any-return]


def _by_blocks(width: str, table: Observations, random: np.random.Generator) -> Integers:
    if not width.strip()[:1].isdigit():
        raise XdaError(
            f'folds={width!r} is no column, nor "loo", nor a width such as "300 km". '
            f"{suggestion(width, table.source or ())}"
        )
    space = table.space
    size = lengths.horizontal(width, "folds", space.has_length_units)
    cells = _cells(np.nan_to_num(table.points), size, space)
    return _dealt(label(*cells), _BLOCK_FOLDS, random)


def _cells(points: Floats, size: float, space: Space) -> Floats:
    """(axis, point). On Earth, bands of latitude, each cut into nearly square blocks."""
    if not space.on_earth:
        return np.floor(points.T / size)
    x, y, z = points.T
    step = size / EARTH_RADIUS
    band = np.floor(np.arctan2(z, np.hypot(x, y)) / step)
    around = np.maximum(np.round(2 * np.pi * np.cos((band + 0.5) * step) / step), 1)
    return np.array([band, np.floor(np.arctan2(y, x) / (2 * np.pi) % 1 * around)])
