"""From two times, dates or numbers, to a model's own steps."""

import datetime
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from xda import lengths
from xda.errors import XdaError

_ROUNDING = 1e-6  # of a step: times that are sums of steps miss whole multiples by less


def plain(time: Any) -> Any:
    """A time without the array round it."""
    return np.asarray(getattr(time, "values", time))[()]


def elapsed(t0: Any, t1: Any, time_unit: lengths.Duration | None) -> float:
    """t1 − t0 in the model's units."""
    span = plain(t1) - plain(t0)
    if isinstance(span, datetime.timedelta | np.timedelta64):
        if time_unit is None:
            raise XdaError(
                "The times are dates, but the model counts in plain numbers. Say how long one "
                'unit of its time is, as in time_unit="1 day".'
            )
        span = np.timedelta64(span) / np.timedelta64(1, "s")
        span /= lengths.duration(time_unit, "time_unit")
    if not 0 <= span < math.inf:
        raise XdaError(f"A model runs forward in time, not from {plain(t0)} to {plain(t1)}.")
    return float(span)


def equal_steps(span: float, longest: float) -> tuple[int, float]:
    """The fewest equal steps that cover the span, and their length."""
    count = max(math.ceil(span / longest - _ROUNDING), 1) if span else 0
    return count, span / max(count, 1)


def whole_steps(span: float, step: float) -> int:
    count = round(span / step)
    if abs(span / step - count) > _ROUNDING:
        raise XdaError(
            f"The model takes whole steps of {step:g} and cannot run for {span:g}. Put the "
            "observations at multiples of the step, or change step."
        )
    return count


def check_finite(value: object, option: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise XdaError(f"{option} must be a finite number; got {value!r}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Clocked:
    """time_unit: how long one unit of the model's time is, for states whose times are dates."""

    time_unit: lengths.Duration | None = None

    def __post_init__(self) -> None:
        if self.time_unit is not None:
            lengths.duration(self.time_unit, "time_unit")

    def _span(self, t0: Any, t1: Any) -> float:
        return elapsed(t0, t1, self.time_unit)
