"""Options that vary over a variable, and its vertical and time coordinates in an option's units."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import xarray as xr

from xda import lengths, units
from xda.errors import XdaError, suggestion
from xda.labelled import Variable
from xda.options import FieldOption
from xda.state.catalogue import text
from xda.state.levels import Levels
from xda.state.space import Layout, StateSpace

OWN_MEAN = "<own mean>"  # as a field: each variable's own background, on the scale of its analysis
_COMPATIBLE = {"height": ("height", "depth"), "depth": ("depth", "height")}


@dataclass(frozen=True)
class Needs:
    """What a method needs to know of each state value and observation, besides its position."""

    fields: Mapping[str, FieldOption] = field(default_factory=dict)  # options over the grid
    sampled: Sequence[str] = ()  # which of those it needs at the observations too
    # Options named "vertical…" or "time…". It gets that coordinate, in units of the option.
    scales: Mapping[str, Any] = field(default_factory=dict)
    columns: Sequence[str] = ()  # of the user's table
    # By option, the names in it that the background or an operator must have.
    names: Mapping[str, Collection[str]] = field(default_factory=dict)

    # By observed variable, a vertical position in place of the table's; None if it needs none.
    places: Mapping[str, float | None] = field(default_factory=dict)

    def __or__(self, other: Needs) -> Needs:
        return Needs(
            {**self.fields, **other.fields},
            [*self.sampled, *other.sampled],
            {**self.scales, **other.scales},
            [*self.columns, *other.columns],
            {**self.names, **other.names},
            {**self.places, **other.places},
        )

    @property
    def time_scale(self) -> str | None:
        return next((option for option in self.scales if option.startswith("time")), None)


def resolve_field(
    option: str, value: FieldOption, background: StateSpace, name: Hashable, signed: bool = False
) -> Variable:
    """An option's value for one variable, as something that broadcasts against it."""
    own, dataset = value, background.dataset
    if isinstance(value, str) and value == OWN_MEAN:
        return _mean_on_scale(background, name)
    is_covariate = option.startswith(("covariate", "drift"))
    if isinstance(value, Mapping):
        # Only what is observed needs a background error, which the plan sees to.
        if name not in value and option != "background_error":
            raise XdaError(f"{option} has no entry for {name!r}. Add one.")
        own = value.get(str(name), np.nan)
    if isinstance(own, str):
        if own not in dataset.variables:
            raise XdaError(
                f"{option}={own!r} is no number and no variable. "
                f"{suggestion(own, dataset.data_vars)}"
            )
        own = dataset[own]
        if is_covariate:  # joining members' files gives the terrain members too
            own = own.isel({background.member: 0}, drop=True, missing_dims="ignore")
    if not isinstance(own, xr.DataArray):
        return xr.Variable((), np.float64(own))  # type: ignore[arg-type]
    field = aligned_field(option, own, background, name).variable.to_base_variable()
    if is_covariate:
        return field if field.dtype.kind == "f" else field.astype(np.float64)
    stated = text(field.attrs, "units")
    target = text(dataset.variables[name].attrs, "units")
    target = "km" if option == "radius" else target if option.endswith("error") else ""
    if stated and target and stated != target:
        field = field * (units.factor(stated, target) or 1.0)
    if field.chunks is None and not signed:
        check_not_negative(option, field.values)
    return field


def _mean_on_scale(background: StateSpace, name: Hashable) -> Variable:
    """Summed member by member, so that no bit depends on the chunks."""
    variable, member = background.dataset.variables[name].to_base_variable(), background.member
    count = variable.sizes.get(member, 1)
    members = (variable.isel({member: each}, "ignore").astype(np.float64) for each in range(count))
    transform = background.transforms.get(name)
    return sum(transform.forward(each) if transform else each for each in members) / count  # type: ignore[return-value]


def check_not_negative(option: Hashable, values: np.ndarray) -> None:
    if (values < 0).any() or np.isinf(values).any():
        raise XdaError(f"{option} has negative or infinite values. Use 0 or NaN for no update.")


def aligned_field(
    option: str, field: xr.DataArray, background: StateSpace, name: Hashable, also: Hashable = None
) -> xr.DataArray:
    """A user's field, checked against a variable's labels and dimensions, and one `also`."""
    dataset = background.dataset
    allowed = [dim for dim in dataset.variables[name].dims if dim != background.member]
    field = field.squeeze(
        [dim for dim in field.dims if dim not in allowed and field.sizes[dim] == 1]
    )
    for dim in (dim for dim in field.dims if dim != also):
        if dim not in allowed or field.sizes[dim] != dataset.sizes[dim]:
            raise XdaError(
                f"{option} has sizes {dict(field.sizes)} that do not fit {name!r}: it may vary "
                f"only along {tuple(allowed)}, on that grid. Bring it there, as with "
                "field.interp_like(ds)."
            )
        ours, theirs = dataset.indexes.get(dim), field.indexes.get(dim)
        if ours is None or theirs is None or ours.equals(theirs):
            continue
        if theirs.is_unique and ours.isin(theirs).all():
            field = field.sel({dim: ours})
        elif ours.dtype.kind != "f" or not np.allclose(ours, theirs, rtol=1e-6, atol=1e-9):
            raise XdaError(
                f"{option} has other values of {dim!r} than the background. Bring it onto the "
                "same grid, as with field.interp_like(ds)."
            )
    return field


def scaled_coordinates(
    option: str, value: Any, background: StateSpace, layouts: Iterable[Layout]
) -> dict[Hashable, Variable]:
    """The time or height of each variable that has one, in units of this option's value."""
    if not option.startswith("time"):
        ruler = VerticalScale.of(option, value, background)
        fields = {layout.name: ruler.of_variable(layout) for layout in layouts}
        return {
            name: each for name, each in fields.items() if each.ndim or np.isfinite(each.values)
        }
    if (times := background.times) is None:
        raise XdaError(f"{option} needs times, but the background has none. Add a time coordinate.")
    own = times.elapsed / lengths.duration(value, option, times.has_dates)
    coordinate = xr.Variable([times.dim], own) if times.size > 1 else xr.Variable((), own[0])
    return {each.name: coordinate for each in layouts if each.time or times.size == 1}


@dataclass(frozen=True)
class VerticalScale:
    """Measures any compatible levels in units of one option."""

    option: str
    reference: Levels
    scale: float  # in the reference's units, or in those of its logarithm
    logarithmic: bool

    @classmethod
    def of(cls, option: str, value: lengths.Length, background: StateSpace) -> Self:
        number, unit = lengths.split(value, option, '"500 m", or 0.5 in log pressure')
        every = (each for layout in background.layouts.values() for each in layout.levels.values())
        for levels in sorted(every, key=lambda each: each.presumed):
            assumed = {"pressure": "hPa", "level": ""}.get(levels.kind, "m")
            scale = units.factor(unit, levels.units or assumed) if unit else 1.0
            if levels.dim is not None and scale is not None:
                return cls(option, levels, number * scale, levels.kind == "pressure" and not unit)
        raise XdaError(
            f"{option}={value!r} suits no vertical coordinate of the background. Give a length for "
            "heights and depths, and a bare number for log pressure or plain levels; see "
            "ds.xda.describe() for what was recognised."
        )

    def measure(self, levels: Levels, values: Any) -> Any:
        values = values * np.float64(units.factor(levels.units, self.reference.units) or 1.0)
        values = -abs(values) if levels.kind == "depth" else values
        with np.errstate(divide="ignore", invalid="ignore"):
            return (np.log(values) if self.logarithmic else values) / self.scale

    def position(self, measured: float) -> float:
        """The reverse of `measure`, in the reference's units."""
        value = measured * self.scale
        if self.logarithmic:
            return math.exp(value)
        return abs(value) if self.reference.kind == "depth" else value

    def of_variable(self, layout: Layout) -> Variable:
        kinds = _COMPATIBLE.get(self.reference.kind, (self.reference.kind,))
        for levels in (layout.levels[kind] for kind in kinds if kind in layout.levels):
            coordinate = levels.coordinate.to_base_variable()
            first = coordinate.isel({layout.member: 0}, missing_dims="ignore")
            return self.measure(levels, first)  # type: ignore[no-any-return]
        if layout.has_levels:
            raise XdaError(
                f"{self.option} is measured in {self.reference.name!r}, which {layout.name!r} does "
                f"not have. Give it one with ds.xda.assign_roles({self.reference.kind}=[...]), or "
                "leave it out of variables=."
            )
        return xr.Variable((), self._surface())

    def _surface(self) -> float:
        """Where fields without levels lie: at the level nearest the ground, if that is known."""
        if self.reference.by_column or self.reference.kind == "level":
            return np.nan
        values = self.reference.coordinate.values
        nearest = values.argmax() if self.reference.kind == "pressure" else np.abs(values).argmin()
        return float(self.measure(self.reference, values[nearest]))
