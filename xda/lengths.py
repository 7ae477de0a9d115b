"""Lengths and durations as users write them: 300, "300 km", "6 h"."""

import datetime
import math
import numbers
import re

import numpy as np

from xda import units
from xda.errors import XdaError

type Length = float | str
type Duration = float | str | datetime.timedelta | np.timedelta64

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]\w*|°)?\s*")


def split(value: object, option: str, example: str = '"300 km"') -> tuple[float, str]:
    """A positive number and its unit, which is empty for a bare number."""
    number, unit = math.nan, ""
    if isinstance(value, datetime.timedelta):
        number, unit = value.total_seconds(), "s"
    elif isinstance(value, np.timedelta64):
        number, unit = float(value / np.timedelta64(1, "s")), "s"
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(value)):
        number, unit = float(match[1]), match[2] or ""
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
    if not 0 < number < math.inf:
        raise XdaError(
            f"{option} must be a positive number, with or without a unit, such as {example}; "
            f"got {value!r}."
        )
    return number, unit


def horizontal(value: Length, option: str, has_length_units: bool = True) -> float:
    """In kilometres, or in coordinate units on a grid that has no length units."""
    number, unit = split(value, option)
    if not unit:
        return number
    scale = units.factor(unit, "km")
    if scale is None:
        raise XdaError(
            f'{option}={value!r} is not a length. Give it in km or m, such as "300 km"; '
            "one degree of latitude is 111 km."
        )
    if not has_length_units:
        raise XdaError(
            f"{option}={value!r} has a unit, but the grid's coordinates have no length units. Give "
            "a bare number in coordinate units, or set the coordinates' units attribute."
        )
    return number * scale


def duration(value: Duration, option: str, has_dates: bool = True) -> float:
    """In seconds, or in the model's own units where times are plain numbers."""
    number, unit = split(value, option, '"6 h"')
    if bool(unit) != has_dates:
        cure = 'dates. Give it a unit, such as "6 h"' if has_dates else "numbers. Give a number"
        raise XdaError(f"{option}={value!r} does not suit times that are {cure}.")
    scale = units.factor(unit, "s") if unit else 1.0
    if scale is None:
        raise XdaError(f'{option}={value!r} is not a duration. Write it like "6 h" or "30 min".')
    return number * scale
