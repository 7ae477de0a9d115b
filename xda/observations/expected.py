"""What a background tells the readers, so that they can tell values from other columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field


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
