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
    # Heights and times in units of the method's scales, and its own fields at H: by option.
    extras: Mapping[str, Floats]
    names: tuple[str, ...]
    static: Floats | None = None  # (n, member): H of a static ensemble
    ensemble_weight: float = 0.0  # of the members' variance, beside a background error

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

    @property
    def ensemble(self) -> Floats:
        """H of the members that carry the covariance."""
        return self.background if self.static is None else self.static

    @property
    def states_variance(self) -> bool:
        return "background_error" in self.extras or self.ensemble.shape[1] > 1

    @property
    def fixed_and_inflatable(self) -> tuple[Floats, Floats]:
        """The two deviations whose squares add up to the departures' expected square."""
        spread, stated = self.ensemble.std(axis=1, ddof=1), self.extras.get("background_error")
        if stated is None:
            return self.error, spread
        weight = self.ensemble_weight
        return np.hypot(self.error, np.sqrt(1 - weight) * stated), np.sqrt(weight) * spread

    @property
    def variance(self) -> Floats:
        """Of the background: the members', or as the method is given it, or a blend."""
        stated = self.extras.get("background_error")
        if stated is not None and not self.ensemble_weight:
            return stated**2
        own: Floats = self.ensemble.var(axis=1, ddof=1)
        return own if stated is None else stated**2 + self.ensemble_weight * (own - stated**2)
