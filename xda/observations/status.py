"""Why an observation was or was not used."""

from enum import IntEnum
from typing import Any

import numpy as np

from xda.arrays import Booleans, Integers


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
    return (status == Status.USED) | (status == Status.SOFTENED)  # type: ignore[no-any-return]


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
