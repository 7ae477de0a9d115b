"""The observations that an analysis uses, beside the background's values at them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from xda.arrays import Floats, Integers


@dataclass(frozen=True)
class Innovations:
    """Every array has one row for each observation."""

    row: Integers  # in the table
    variable: Integers  # into `names`
    slot: Integers  # the background time it belongs to
    cell: Integers  # the nearest grid node, and
    layer: Integers  # the nearest level
    points: Floats  # (n, 3)
    value: Floats
    error: Floats
    background: Floats  # (n, member)
    # "vertical" and "time", in the units of their radii, and the method's own fields at H.
    extras: Mapping[str, Floats]
    names: tuple[str, ...]
    static: Floats | None = None  # (n, member): H of a static ensemble

    def __len__(self) -> int:
        return len(self.row)

    def take(self, index: Integers) -> "Innovations":
        columns = {each.name: getattr(self, each.name) for each in fields(self)}
        taken: dict[str, Any] = {
            name: each[index] for name, each in columns.items() if isinstance(each, np.ndarray)
        }
        return replace(
            self, **taken, extras={key: each[index] for key, each in self.extras.items()}
        )

    @property
    def departure(self) -> Floats:
        """Observed minus the background's mean."""
        return self.value - self.background.mean(axis=1)  # type: ignore[no-any-return]
