"""What a physical quantity can possibly be."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from xda import units
from xda.arrays import Floats
from xda.errors import XdaError
from xda.state.catalogue import text

Limits: TypeAlias = Mapping[str, tuple[float | None, float | None]]

# A word of the standard name, or nothing for any quantity in such units; the first match holds.
_POSSIBLE = (
    ("sea_water", "K", 268.0, 318.0),
    ("sea_surface", "K", 268.0, 318.0),
    ("air_temperature", "K", 150.0, 340.0),
    ("", "K", -math.inf, math.inf),
    ("wind_speed", "m/s", 0.0, 200.0),
    ("wind", "m/s", -200.0, 200.0),
    ("mean_sea_level", "Pa", 85_000.0, 110_000.0),
    ("air_pressure", "Pa", 0.0, 115_000.0),
    ("wave_significant_height", "m", 0.0, 40.0),
    ("relative_humidity", "%", 0.0, 110.0),
    ("specific_humidity", "1", 0.0, 0.06),
    ("area_fraction", "1", 0.0, 1.0),
    ("salinity", "psu", 0.0, 50.0),
    ("precipitation", "", 0.0, math.inf),
)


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
    except (AttributeError, TypeError, ValueError):
        pairs = {"": (math.nan, math.nan)}
    if not all(low <= high for low, high in pairs.values()):
        raise XdaError(
            f"{option} takes the lowest and highest value by variable, with None for no limit, as "
            f"in {{'ice': (0, 1)}}; got {limits!r}."
        )
    return pairs


def limits_in(dtype: DTypeLike, low: float, high: float) -> Floats:
    """The two limits in this precision, rounded inwards so that they still hold."""
    ends = np.array([low, high]).astype(dtype)
    outside = [ends[0] < np.float64(low), ends[1] > np.float64(high)]
    return np.where(outside, np.nextafter(ends, ends[::-1]), ends)


def possible_range(attrs: Mapping[Any, Any], typical: float) -> tuple[float, float]:
    """From a variable's attributes. `typical` is its size, which tells K from a change in K."""
    standard_name, unit = text(attrs, "standard_name"), text(attrs, "units")
    if any(word in standard_name for word in ("anomaly", "tendency", "difference")):
        return -math.inf, math.inf
    for word, reference, low, high in _POSSIBLE:
        if word in standard_name and not reference:
            return low, high
        if word in standard_name and units.factor(unit, reference) is not None:
            if not word and units.convert(typical, unit, "K") > 150:
                low, high = 100.0, max(400.0, 2 * float(units.convert(typical, unit, "K")))
            ends = units.convert(np.array([low, high]), reference, unit)
            if ends[0] <= typical <= ends[1]:  # else the background itself says otherwise
                return float(ends[0]), float(ends[1])
    return -math.inf, math.inf
