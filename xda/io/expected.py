"""What a background tells the readers, so that they can tell values from other columns."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field

from xda.state.horizontal import own_axes
from xda.state.names import text
from xda.state.space import StateSpace


@dataclass(frozen=True)
class Expected:
    # What can be observed: name -> standard_name, or "" where it has none.
    variables: Mapping[str, str] = field(default_factory=dict)
    # The background's own coordinate names -> the long form's column: lat, lon, x, y, z, time,
    # pressure, depth, height, or level (a vertical coordinate of no physical kind).
    coordinates: Mapping[str, str] = field(default_factory=dict)
    # The cftime calendar of the background, if it has one.
    calendar: str | None = None
    # The units of those vertical coordinates, which a column of the same name shares.
    units: Mapping[str, str] = field(default_factory=dict)
    # Columns that a method or an operator reads. They are no values or errors, and keep any
    # further dimensions. One places the observations only if it has the long form's own name for
    # that, or if nothing else gives a coordinate of the background.
    riding: tuple[str, ...] = ()


def expected_by(
    background: StateSpace, operators: Collection[str], riding: Collection[str] = ()
) -> Expected:
    """What the readers should look for. The `riding` columns are not observed values."""
    variables = background.dataset.variables
    observable = {
        name: text(variables[name].attrs, "standard_name")
        for name in background.layouts
        if name not in riding
    }
    coordinates: dict[Hashable, str] = {}
    for layout in background.layouts.values():
        for axis, name in (*layout.grid.axes, *own_axes(background.catalogue, layout.name)[:2]):
            coordinates.setdefault(name, axis)
        for levels in layout.levels.values():
            coordinates.setdefault(levels.name, levels.kind)
    if background.times:
        coordinates[background.times.name] = "time"
    return Expected(
        {str(name): "" if each == "unknown" else each for name, each in observable.items()}
        | dict.fromkeys(operators, ""),
        {str(name): role for name, role in coordinates.items()},
        background.times.calendar if background.times else None,
        {
            str(each.name): each.units
            for layout in background.layouts.values()
            for each in layout.levels.values()
        },
        tuple(riding),
    )
