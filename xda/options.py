"""Checks of the options that users give."""

import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields
from typing import Any

import xarray as xr

from xda.errors import XdaError, suggestion

type ObsError = float | str | Mapping[str, float | str] | None
# A number, a field, the name of a variable that holds one, or one of these for each variable.
type FieldOption = float | str | xr.DataArray | Mapping[str, float | str | xr.DataArray]
AUTO = "auto"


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


def is_adaptive(inflation: object) -> bool:
    return isinstance(inflation, str) and inflation == "adaptive"


type Limits = Mapping[str, tuple[float | None, float | None]]


def checked_limits(limits: object, option: str) -> dict[str, tuple[float, float]]:
    """Pairs (low, high) by variable, with infinity for None."""
    try:
        pairs = {
            name: (
                -math.inf if low is None else float(low),
                math.inf if high is None else float(high),
            )
            for name, (low, high) in limits.items()  # type: ignore[attr-defined]
        }
    except AttributeError, TypeError, ValueError:
        pairs = {"": (math.nan, math.nan)}
    if not all(low <= high for low, high in pairs.values()):
        raise XdaError(
            f"{option} takes the lowest and highest value by variable, with None for no limit, as "
            f"in {{'ice': (0, 1)}}; got {limits!r}."
        )
    return pairs


def chosen_names(given: str | Iterable[str] | None) -> list[str] | None:
    """One name or several, each once."""
    return (
        None if given is None else list(dict.fromkeys([given] if isinstance(given, str) else given))
    )


def chosen_fields(instance: Any) -> dict[str, Any]:
    """The fields of a dataclass that differ from their defaults."""
    own = {each: getattr(instance, each.name) for each in fields(instance)}
    return {
        each.name: value
        for each, value in own.items()
        if not (isinstance(value, str | int | float | None) and value == each.default)
    }
