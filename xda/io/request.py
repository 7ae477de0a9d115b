"""What one call asks of the readers: its options, and the variables that its background has."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from xda.arrays import Array
from xda.errors import XdaError, listing, suggestion, warn
from xda.io.account import Account
from xda.io.names import key, split_header
from xda.observations.identified import ids_of
from xda.state.catalogue import VERTICAL, standard_name
from xda.state.horizontal import own_axes
from xda.state.identifiers import UNPLACED
from xda.state.space import StateSpace
from xda.state.terrain import terrain_under
from xda.state.vectors import Vector, find_vectors

STANDARD_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_CALENDARS = (*STANDARD_CALENDARS, "noleap", "365_day", "all_leap", "366_day", "360_day", "julian")

# How a name matches a variable: to the letter, but for case and spaces, or by its standard name.
EXACT, LOOSE, STANDARD = range(3)


@dataclass(frozen=True)
class Expected:
    """What a background tells the readers. It is empty where there is none."""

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
    # The background's terrain. Beside other values, its column holds the stations' heights.
    terrain: tuple[str, ...] = ()
    # Its vectors, which a table may give by other names, or as speed and direction.
    vectors: tuple[Vector, ...] = ()
    # The names of ids that may stand in for positions, and whether nothing else can place a row.
    ids: tuple[str, ...] = ()
    needs_ids: bool = False


def expected_by(
    background: StateSpace, operators: Collection[str], riding: Collection[str] = ()
) -> Expected:
    """What the readers should look for. The `riding` columns are not observed values."""
    variables = background.dataset.variables
    observable = {
        str(name): standard_name(variables[name].attrs)
        for name in background.layouts
        if name not in riding
    }
    grounds = [terrain_under(background, each) for each in background.layouts.values()]
    coordinates: dict[Hashable, str] = {}
    for layout in background.layouts.values():
        for axis, name in (*layout.grid.axes, *own_axes(background.catalogue, layout.name)[:2]):
            coordinates.setdefault(name, axis)
        for levels in layout.levels.values():
            coordinates.setdefault(levels.name, levels.kind)
    if background.times:
        coordinates[background.times.name] = "time"
    every = [each for layout in background.layouts.values() for each in layout.levels.values()]
    return Expected(
        variables=observable | dict.fromkeys(operators, ""),
        coordinates={str(name): role for name, role in coordinates.items()},
        calendar=background.times.calendar if background.times else None,
        units={str(each.name): each.units for each in every},
        riding=tuple(riding),
        terrain=tuple({str(each.name) for each in grounds if each and each.name not in operators}),
        vectors=tuple(find_vectors(background)),
        ids=tuple(ids_of(background)),
        needs_ids=background.space == UNPLACED,
    )


@dataclass(frozen=True)
class Request:
    expected: Expected
    rename: Mapping[str, str]
    units: Mapping[str, str]
    variables: tuple[str, ...] | None
    missing: tuple[str | float, ...]
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    calendar: str | None
    needs_position: bool
    # For a column of flags, those that mark a bad value.
    reject: Mapping[str, Sequence[object]] = field(default_factory=dict)
    account: Account = field(default_factory=Account)
    # The names met so far in any source, to tell a misspelt option from one for another file.
    met: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        for option, mapping, example in (
            ("rename", self.rename, "{'Temp': 't2m'}"),
            ("units", self.units, "{'t2m': 'degC'}"),
        ):
            if not isinstance(mapping, Mapping) or not _all_text(mapping.values()):
                raise XdaError(f"`{option}` maps names to text, as in {option}={example}.")
        if self.variables is not None and not (self.variables and _all_text(self.variables)):
            raise XdaError("`variables` lists one name or more, as in variables=['t2m'].")
        if self.decimal not in (None, ".", ","):
            raise XdaError(f"`decimal` is '.' or ',', not {self.decimal!r}.")
        if self.dayfirst not in (None, True, False):
            raise XdaError(f"`dayfirst` is True or False, not {self.dayfirst!r}.")
        if self.calendar is not None and self.calendar not in _CALENDARS:
            raise XdaError(
                f"Unknown calendar {self.calendar!r}. {suggestion(self.calendar, _CALENDARS)}"
            )

    @property
    def model_calendar(self) -> str | None:
        """The calendar that dates are wanted in, unless it is the everyday one."""
        calendar = self.calendar or self.expected.calendar
        return None if calendar in STANDARD_CALENDARS else calendar

    def units_of(self, *names: str) -> str | None:
        """What `units` says about something that goes by any of these names."""
        given = {str(name): unit for name, unit in self.units.items()}
        given = {split_header(header)[0]: unit for header, unit in given.items()} | given
        exact = [given[name] for name in names if name in given]
        # "T" must not lend its units to "t" where both exist.
        loose = {key(name): unit for name, unit in given.items() if name not in self.met}
        return next(iter(exact + [loose[key(name)] for name in names if key(name) in loose]), None)

    def rejects(self, flag: str) -> Sequence[object] | None:
        return next((marks for name, marks in self.reject.items() if key(name) == key(flag)), None)

    def report_unmet(self) -> None:
        met = {key(name) for name in self.met}
        for option, names in (("reject", self.reject), ("variables", self.variables or ())):
            if unmet := [name for name in names if key(name) not in met]:
                raise XdaError(
                    f"`{option}` names {unmet[0]!r}, which the observations do not hold. "
                    + suggestion(unmet[0], sorted(self.met))
                )
        for option, mapping in (("rename", self.rename), ("units", self.units)):
            if unmet := [name for name in mapping if key(str(name)) not in met]:
                warn(
                    f"`{option}` names {listing(unmet)}, which the observations do not hold, so "
                    f"that has no effect. {suggestion(unmet[0], sorted(self.met))}"
                )


def _all_text(items: Iterable[object]) -> bool:
    return all(isinstance(item, str) for item in items)


def match(name: str, standard_name: str, variables: Mapping[str, str]) -> tuple[str, int] | None:
    """The variable and the strength of the evidence, or None unless exactly one fits."""
    if name in variables:
        return name, EXACT
    loose = [each for each in variables if key(each) == key(name)]
    if loose:
        return (loose[0], LOOSE) if len(loose) == 1 else None
    # cfgrib writes "unknown" wherever it has no standard name.
    meaning = key(name if standard_name in ("", "unknown") else standard_name)
    standard = [each for each, own in variables.items() if own and key(own) == meaning != "unknown"]
    if name == "value" and not standard_name:  # says nothing, so it fits anything
        standard = list(variables)
    return (standard[0], STANDARD) if len(standard) == 1 else None


def is_sounding_of_surface(levels: Array, expected: Expected) -> bool:
    """Whether observations span many levels while the background has none.

    A sounding shares its standard_name with the 2 m temperature, but does not observe it. In any
    usual unit, the masts and hulls that do observe the surface differ by less than 50.
    """
    axes = set(expected.coordinates.values())
    if not axes or axes.intersection((*VERTICAL, "z")) or levels.dtype.kind not in "fiu":
        return False
    known = levels[np.isfinite(levels)]
    return bool(known.size and np.ptp(known) > 50)
