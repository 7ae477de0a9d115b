"""Linear interpolation along one coordinate: plain, periodic, or a longitude."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError
from xda.grids.grid import Corners

SINGLE = float(np.finfo(np.float32).eps)
DOUBLE = 16 * float(np.finfo(np.float64).eps)  # computed coordinates gather a few roundings


@dataclass(frozen=True, eq=False)
class Axis:
    """Ascending knots, each with its index in the coordinate as it was given."""

    knots: Floats
    index: Integers
    # How far beyond either end a value still counts as on it.
    slack: float
    period: float | None = None

    @property
    def is_closed(self) -> bool:
        """Whether the knots go all the way round."""
        if self.period is None:
            return False
        return bool(self.knots[-1] - self.knots[0] + 2 * self.slack >= self.period)

    def bracket(self, values: Array) -> Corners:
        """The two knots around each value, with zero weights beyond the ends."""
        values = self._wrapped(np.asarray(values, dtype=np.float64).ravel())
        first, last = self.knots[0], self.knots[-1]
        inside = (values >= first - self.slack) & (values <= last + self.slack)
        # Corners are stored one after the other, so that arithmetic runs along the positions.
        node = np.zeros((2, values.size), dtype=np.intp)
        weight = np.zeros((2, values.size))
        if self.knots.size > 1:
            values = np.fmin(np.fmax(values, first), last)  # NaN becomes the first knot
            cell = self._cell(values)
            node[0], node[1] = self.index[cell], self.index[1:][cell]
            below = self.knots[cell]
            weight[1] = (values - below) / (self.knots[1:][cell] - below) * inside
        weight[0] = inside - weight[1]
        return Corners(node.T, weight.T)

    def _wrapped(self, values: Array) -> Floats:
        if self.period is None:
            return np.asarray(values)
        start = self.knots[0] - self.slack
        with np.errstate(invalid="ignore"):
            values = values - self.period * np.floor((values - start) / self.period)
        if self.is_closed:
            # A closed axis has no edge to be lenient at, and no value is beyond it.
            values = np.where(values < self.knots[0], values + self.period, values)
            values = np.clip(values, self.knots[0], self.knots[-1])
        return np.asarray(values)

    def _cell(self, values: Floats) -> Integers:
        last = self.knots.size - 2
        if self._even_step is None:
            return np.minimum(np.searchsorted(self.knots, values, side="right") - 1, last)
        nearest: Integers = ((values - self.knots[0]) / self._even_step + 0.5).astype(np.intp)
        nearest -= values < self.knots[nearest]
        return np.minimum(nearest, last)

    @cached_property
    def _even_step(self) -> float | None:
        """The spacing, if it is even enough for a division to stand in for a search."""
        even, step = np.linspace(self.knots[0], self.knots[-1], self.knots.size, retstep=True)
        return float(step) if np.abs(self.knots - even).max() < 0.4 * step else None


def bracket(axis: Array, values: Array, period: float | None = None) -> Corners:
    """Linear interpolation to `values`: indices (n, 2) into `axis`, which may have any order.

    Weights are zero for NaN and beyond the ends, give or take the rounding of either dtype.
    """
    return linear_axis(axis, period, rounding(values)).bracket(values)


def rounding(values: Array) -> float:
    """The relative error that the dtype leaves in a coordinate."""
    dtype = np.asarray(values).dtype
    return SINGLE if dtype.kind == "f" and dtype.itemsize < 8 else DOUBLE


def linear_axis(
    coordinate: Array,
    period: float | None = None,
    precision: float = DOUBLE,
    name: str = "A coordinate",
    margin: float = 0.0,
) -> Axis:
    """An axis that ends where the coordinate does, or wraps if there is a period.

    Its ends allow for a relative error of `precision`, or an absolute one of `margin`.
    """
    values = _checked(coordinate, name)
    index = np.argsort(values)
    knots = values[index]
    _refuse_repeats(knots, name)
    if period is not None and not 0 < period < np.inf:
        raise XdaError(f"A period must be a positive number, not {period}. Give the axis's length.")
    slack = _slack(knots, max(precision, rounding(coordinate)), max(margin, DOUBLE * (period or 0)))
    axis = Axis(knots, index, slack, period)
    return axis if knots.size == 1 else _closed(axis)


def longitude_axis(coordinate: Array, name: str = "Longitude") -> Axis:
    """An axis in degrees that wraps if the gap between its ends is about one step."""
    values = _checked(coordinate, name)
    east = _unwrapped(values)
    index: Integers = np.argsort(east, kind="stable")
    _refuse_repeats(values[index], name)
    knots, index = _starting_after_the_gap(east[index], index)
    distinct = np.append(True, np.diff(knots) > 0)  # 180 and −180 may both be there
    knots, index = knots[distinct], index[distinct]
    axis = Axis(knots, index, _slack(knots, SINGLE, DOUBLE * 360.0), 360.0)
    steps, gap = np.diff(knots), 360.0 - (knots[-1] - knots[0])
    return _closed(axis) if knots.size > 2 and gap < 1.5 * max(steps[0], steps[-1]) else axis


def _checked(coordinate: Array, name: str) -> Floats:
    values = np.asarray(coordinate, dtype=np.float64)
    if values.ndim != 1 or values.size == 0:
        raise XdaError(
            f"{name} has shape {values.shape}. It needs one dimension and at least one value: "
            "check that a selection has not emptied it."
        )
    if not np.isfinite(values).all():
        raise XdaError(
            f"{name} is NaN or infinite at index {np.argmin(np.isfinite(values))}. "
            "Fill in the coordinate, or drop those points with isel."
        )
    return values


def _refuse_repeats(ordered: Floats, name: str) -> None:
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeated.size:
        raise XdaError(
            f"{name} repeats the value {repeated[0]:g}, so interpolation along it is ambiguous. "
            "Correct the coordinate, or remove the repeats with drop_duplicates."
        )


def _slack(knots: Floats, precision: float, margin: float) -> float:
    slack = max(precision * max(abs(knots[0]), abs(knots[-1])), margin)
    if knots.size > 1:
        slack = min(slack, 0.25 * (knots[1] - knots[0]), 0.25 * (knots[-1] - knots[-2]))
    return float(slack)


def _closed(axis: Axis) -> Axis:
    """Repeat the first knot one period on, unless the coordinate already does."""
    if axis.period is None or axis.is_closed:
        return axis
    knots = np.append(axis.knots, axis.knots[0] + axis.period)
    return Axis(knots, np.append(axis.index, axis.index[0]), axis.slack, axis.period)


def _is_monotonic(values: Floats) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _unwrapped(lon: Floats) -> Floats:
    """Longitudes without their jump of 360°, if that puts them in order."""
    east = lon - 360.0 * np.append(0.0, np.cumsum(np.round(np.diff(lon) / 360.0)))
    return east if _is_monotonic(east) and not _is_monotonic(lon) else lon


def _starting_after_the_gap(knots: Floats, index: Integers) -> tuple[Floats, Integers]:
    """Rejoin a region that sorting has cut in two, such as 0…10, 350…359."""
    gaps = np.diff(knots, append=knots[0] + 360.0)
    widest = int(np.argmax(gaps))
    if widest == knots.size - 1 or gaps[-1] < 0 or gaps[widest] <= 3 * np.sort(gaps)[-2]:
        return knots, index
    start = widest + 1
    return np.append(knots[start:], knots[:start] + 360.0), np.roll(index, -start)
