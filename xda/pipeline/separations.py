"""Vertical and time coordinates of fields and observations, in units of a method's scales."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda import lengths, units
from xda.arrays import Floats
from xda.errors import XdaError, warn
from xda.observations.matching import Matched
from xda.observations.positions import vertical_position
from xda.observations.schedule import Schedule
from xda.state.levels import Levels
from xda.state.space import Layout, StateSpace

_COMPATIBLE = {"height": ("height", "depth"), "depth": ("depth", "height")}


@dataclass(frozen=True)
class Separation:
    of_fields: dict[Hashable, xr.Variable]  # absent for a variable that has no such coordinate
    of_observations: Floats  # NaN likewise


def in_time(
    option: str,
    value: lengths.Duration,
    background: StateSpace,
    targets: Sequence[Layout],
    schedule: Schedule,
) -> Separation:
    times = background.times
    assert times is not None  # placing the observations has seen to that
    scale = lengths.duration(value, option, times.has_dates)
    own = times.elapsed / scale
    coordinate = xr.Variable(times.dim, own) if times.size > 1 else xr.Variable((), own[0])
    fields = {each.name: coordinate for each in targets if each.time or times.size == 1}
    return Separation(fields, schedule.elapsed / scale)


@dataclass(frozen=True)
class _Ruler:
    """Measures any compatible levels on one scale."""

    reference: Levels
    scale: float  # in the reference's units, or in those of its logarithm
    logarithmic: bool

    def fitting(self, layout: Layout) -> Levels | None:
        kinds = _COMPATIBLE.get(self.reference.kind, (self.reference.kind,))
        return next((layout.levels[kind] for kind in kinds if kind in layout.levels), None)

    def measure(self, levels: Levels, values: Any) -> Any:
        values = values * np.float64(units.factor(levels.units, self.reference.units) or 1.0)
        values = -abs(values) if levels.kind == "depth" else values
        with np.errstate(divide="ignore", invalid="ignore"):
            return (np.log(values) if self.logarithmic else values) / self.scale

    def surface(self) -> float:
        """Where fields without levels lie: at the level nearest the ground, if that is known."""
        if self.reference.by_column or self.reference.kind == "level":
            return np.nan
        values = self.reference.coordinate.values
        nearest = values.argmax() if self.reference.kind == "pressure" else np.abs(values).argmin()
        return float(self.measure(self.reference, values[nearest]))


def _ruler(option: str, value: lengths.Length, background: StateSpace) -> _Ruler:
    number, unit = lengths.split(value, option, '"500 m", or 0.5 in log pressure')
    for layout in background.layouts.values():
        for levels in (each for each in layout.levels.values() if each.dim is not None):
            assumed = {"pressure": "hPa", "level": ""}.get(levels.kind, "m")
            scale = units.factor(unit, levels.units or assumed) if unit else 1.0
            if scale is not None:
                return _Ruler(levels, number * scale, levels.kind == "pressure" and not unit)
    raise XdaError(
        f"{option}={value!r} suits no vertical coordinate of the background. Give a length for "
        "heights and depths, and a bare number for log pressure or plain levels; see "
        "ds.xda.describe() for what was recognised."
    )


def in_vertical(
    option: str,
    value: lengths.Length,
    background: StateSpace,
    targets: Sequence[Layout],
    matched: Matched,
) -> Separation:
    ruler = _ruler(option, value, background)
    fields = {layout.name: _of_field(option, ruler, layout) for layout in targets}
    observed = ruler.measure(ruler.reference, vertical_position(matched, ruler.reference))
    for name in (name for name in matched.names if name in background.layouts):
        layout, rows = background.layouts[name], matched.rows_of(name)
        if not any(levels.dim for levels in layout.levels.values()):
            observed[rows] = _of_field(option, ruler, layout).values.item()
        elif np.isnan(observed[rows]).all():
            warn(
                f"The observations of {name!r} have no {ruler.reference.kind}, so {option} does "
                "not limit them. Give it in the coordinate that they have."
            )
    placed = {name: each for name, each in fields.items() if each.ndim or np.isfinite(each.values)}
    return Separation(placed, np.where(np.isfinite(observed), observed, np.nan))


def _of_field(option: str, ruler: _Ruler, layout: Layout) -> xr.Variable:
    levels = ruler.fitting(layout)
    if levels is not None:
        coordinate = levels.coordinate.to_base_variable()
        first = coordinate.isel({layout.member: 0}, missing_dims="ignore")
        return ruler.measure(levels, first)  # type: ignore[no-any-return]
    if any(each.dim for each in layout.levels.values()):
        raise XdaError(
            f"{option} is measured in {ruler.reference.name!r}, which {layout.name!r} does not "
            f"have. Give it one with ds.xda.assign_roles({ruler.reference.kind}=[...]), or leave "
            "it out of variables=."
        )
    return xr.Variable((), ruler.surface())
