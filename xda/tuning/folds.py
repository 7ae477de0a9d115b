"""Which observations are withheld together."""

import numbers
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xda import lengths
from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError, suggestion
from xda.grids.space import EARTH_RADIUS, Space
from xda.observations.quality import label
from xda.observations.status import is_used
from xda.pipeline.plan import Plan

Folds: TypeAlias = int | str | ArrayLike

_BLOCK_FOLDS = 5
_BY_VALUE = ("variable", "value", "error", "units", "standard_name", "rejected")


def fold_labels(folds: Folds, plan: Plan) -> Array:
    """A label for each row of the long table."""
    labels = _labels(folds, plan)
    usable = is_used(plan.placement.status)
    if (blank := pd.isna(labels) & usable).any():
        raise XdaError(f"Observation {blank.argmax()} has no fold. Give every row a label.")
    if len(pd.unique(labels[usable])) < 2:
        raise XdaError(
            f"The {usable.sum():,} usable observations make fewer than two folds, so none is left "
            "to predict from. Give more observations, more labels or smaller blocks."
        )
    return labels


def _labels(folds: Folds, plan: Plan) -> Array:
    random, rows = np.random.default_rng(plan.method.seed), len(plan.matched.value)
    if isinstance(folds, str):
        if (column := plan.matched.column(folds)) is not None:
            return column
        return np.arange(rows) if folds == "loo" else _by_blocks(folds, plan, random)
    if np.ndim(folds):
        return _given(np.asarray(folds), plan)
    if not isinstance(folds, numbers.Integral) or not 2 <= int(folds) <= rows:
        raise XdaError(
            f"folds must be a count from 2 to the {rows:,} observations, a label for each row, a "
            f'column\'s name, "loo", or a block\'s width such as "300 km"; got {folds!r}.'
        )
    reports = _reports(plan)
    return _dealt(
        reports if int(folds) <= reports.max() + 1 else np.arange(rows), int(folds), random
    )


def _dealt(units: Integers, count: int, random: np.random.Generator) -> Integers:
    codes, distinct = pd.factorize(units)
    return random.permutation(len(distinct))[codes] % count


def _given(labels: Array, plan: Plan) -> Array:
    rows = len(plan.matched.value)
    if labels.shape == (rows,):
        return labels
    reports = _reports(plan)
    if labels.shape == (wide := int(reports.max(initial=-1)) + 1,):
        return labels[reports]
    raise XdaError(
        f"folds has the shape {labels.shape}, but the table has {wide:,} rows with {rows:,} "
        "observed values. Give one label for each, or put them in a column and give its name."
    )


def _reports(plan: Plan) -> Integers:
    """The row of a wide table that each value came from: its values follow each other, differ in
    their variable, and share every other column.
    """
    matched = plan.matched
    starts = np.arange(len(matched.value)) == 0
    for name, column in matched.table.variables.items():
        if name not in _BY_VALUE:
            codes = pd.factorize(column.values)[0]
            starts[1:] |= codes[1:] != codes[:-1]
    run = np.cumsum(starts)
    repeat = pd.Series(run).groupby([run, matched.variable]).cumcount().to_numpy()
    return pd.factorize(run * (repeat.max(initial=0) + 1) + repeat)[0]  # type: ignore[no-any-return]


def _by_blocks(width: str, plan: Plan, random: np.random.Generator) -> Integers:
    if not width.strip()[:1].isdigit():
        raise XdaError(
            f'folds={width!r} is no column, nor "loo", nor a width such as "300 km". '
            f"{suggestion(width, plan.matched.table.variables)}"
        )
    space = plan.background.space
    size = lengths.horizontal(width, "folds", space.has_length_units)
    cells = _cells(np.nan_to_num(plan.placement.points), size, space)
    return _dealt(label(*cells), _BLOCK_FOLDS, random)


def _cells(points: Floats, size: float, space: Space) -> Floats:
    """(axis, point). On Earth, bands of latitude, each cut into nearly square blocks."""
    if not space.on_earth:
        return np.floor(points.T / size)  # type: ignore[no-any-return]
    x, y, z = points.T
    step = size / EARTH_RADIUS
    band = np.floor(np.arctan2(z, np.hypot(x, y)) / step)
    around = np.maximum(np.round(2 * np.pi * np.cos((band + 0.5) * step) / step), 1)
    return np.array([band, np.floor(np.arctan2(y, x) / (2 * np.pi) % 1 * around)])
