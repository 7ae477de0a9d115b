"""The options of one call, checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from xda.errors import XdaError, listing, suggestion, warn
from xda.io.expected import Expected
from xda.io.names import key, split_header

STANDARD_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_CALENDARS = (*STANDARD_CALENDARS, "noleap", "365_day", "all_leap", "366_day", "360_day", "julian")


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

    def report_unmet(self) -> None:
        met = {key(name) for name in self.met}
        for name in self.variables or ():
            if key(name) not in met:
                raise XdaError(
                    f"`variables` names {name!r}, which the observations do not hold. "
                    + suggestion(name, sorted(self.met))
                )
        for option, mapping in (("rename", self.rename), ("units", self.units)):
            if unmet := [name for name in mapping if key(str(name)) not in met]:
                warn(
                    f"`{option}` names {listing(unmet)}, which the observations do not hold, so "
                    f"that has no effect. {suggestion(unmet[0], sorted(self.met))}"
                )


def _all_text(items: Iterable[object]) -> bool:
    return all(isinstance(item, str) for item in items)
