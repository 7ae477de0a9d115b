"""Methods' options: their checks, made when a method is built, and their explanations."""

import inspect
import math
import numbers
import re
from collections.abc import Collection, Mapping
from typing import TypeAlias

import xarray as xr

from xda.errors import XdaError, suggestion

# A number, a field, the name of a variable that holds one, or one of these for each variable.
FieldOption: TypeAlias = float | str | xr.DataArray | Mapping[str, float | str | xr.DataArray]

AUTO = "auto"


def is_adaptive(inflation: object) -> bool:
    return isinstance(inflation, str) and inflation == "adaptive"


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def check_number(value: object, option: str, meaning: str = "", most: float = math.inf) -> None:
    """Positive and finite; or from 0 to `most`, if that is given."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = float(value) if is_number else math.nan  # type: ignore[arg-type]
    if not (0 < number < most or (most < math.inf and number in (0, most))):
        kind = "a positive number" if most == math.inf else f"a number from 0 to {most:g}"
        raise XdaError(f"{option} must be {kind}{meaning and ', '}{meaning}; got {value!r}.")


def check_count(value: object, option: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise XdaError(f"{option} must be a whole number from {least} up; got {value!r}.")


def check_choice(value: object, option: str, choices: Collection[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise XdaError(f"{option} cannot be {value!r}. {suggestion(value, choices)}")


def check_field(value: object, option: str, meaning: str) -> None:
    """Fields and names are checked later, against the background."""
    for each in value.values() if isinstance(value, Mapping) else [value]:
        if not isinstance(each, str | xr.DataArray):
            check_number(each, option, f"{meaning}, or a DataArray of them")


def explanation(method: type, option: str) -> str:
    """The option's entry in the docstring of the class that has it."""
    entry = re.compile(rf"^(?:\w+, )*{option}(?:, \w+)*: (.*(?:\n +.*)*)", re.MULTILINE)
    matches = (entry.search(inspect.cleandoc(each.__doc__ or "")) for each in method.__mro__)
    return next((" ".join(match[1].split()) for match in matches if match), "")
