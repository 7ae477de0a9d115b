"""DART's observation sequences in their text form: obs_seq.out and obs_seq.final.

After the header, each record holds: "OBS n", its copies, its quality values, links, "obdef", the
location's type and numbers, "kind" and its number, any lines peculiar to that kind, the time
(seconds, days) and the error variance.
"""

import re
import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xda.arrays import Array, Floats
from xda.errors import XdaError
from xda.io.table import Column, Table

_MISSING = -888888.0
# DART's default input_qc_threshold, and its own verdicts "bad incoming QC" and "outlier". Its
# other verdicts are about the model of that run, not about the observation.
_WORST_PASSING, _BAD_VERDICTS = 3, (6, 7)
# which_vert of the threed_sphere location.
_VERTICALS = {
    2: ("pressure", "Pa"),
    3: ("height", "m"),
    1: ("level", ""),
    -1: ("elevation", "m"),
    4: ("scale_height", ""),
}
# The ocean models use DART's height as a depth, positive down.
_OCEAN = re.compile(
    r"^(ARGO|ADCP|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[XT]?CTD|STD|[XMD]BT|APB|HFRADAR|FERRYBOX|BATS)_"
    r"|SALINITY|CURRENT_COMPONENT|SEA_SURFACE|^SATELLITE_(\w+_SST|SS[HS])$|^(TEMPERATURE|OCEAN_COLOR)$"
)
# The types of location that are plain coordinates. Case matters: "loc3d" is on the sphere.
_CARTESIAN = {"loc1d": "x", "loc2D": "xy", "loc3D": "xyz", "loc3Dxyz": "xyz", "loc3Dchan": "xyz"}
_ALOFT = "(RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|AIRS|SAT|PROFILER)"
_MEANINGS = {
    f"{_ALOFT}_TEMPERATURE": ("air_temperature", "K"),
    f"{_ALOFT}_U_WIND_COMPONENT": ("eastward_wind", "m s-1"),
    f"{_ALOFT}_V_WIND_COMPONENT": ("northward_wind", "m s-1"),
    f"{_ALOFT}_SPECIFIC_HUMIDITY": ("specific_humidity", ""),
}


class Header(NamedTuple):
    kinds: dict[int, str]
    copies: list[str]
    qualities: list[str]
    count_of_records: int


class Sequence(NamedTuple):
    """The numbers of a file, one for each observation."""

    header: Header
    # By their place among the copies and the quality values.
    copies: dict[int, Floats]
    geometry: str
    locations: Floats  # (observation, 4)
    kinds: Floats
    seconds: Floats
    days: Floats
    variances: Floats


def is_dart(data: bytes) -> bool:
    return data[:200].lstrip().startswith(b"obs_sequence")


def read_dart(data: bytes, label: str) -> Table:
    return sequence_table(lambda: _read_text(data.decode()), label)


def sequence_table(read: Callable[[], Sequence], label: str) -> Table:
    try:
        return Table(_columns(read()), label)
    except (ValueError, IndexError, struct.error) as error:
        raise XdaError(
            f"{label} starts like a DART observation sequence but is damaged, cut short or of an "
            f"unusual kind ({error}). Write it again, as text, with DART's obs_sequence_tool."
        ) from None


def wanted_copies(header: Header) -> list[int]:
    """The members of an ensemble are by far the most lines, and are not wanted."""
    labels = header.copies + header.qualities
    return [place for place, name in enumerate(labels) if "member" not in name.lower()]


def _read_header(head: str) -> Header:
    found = re.search(r"num_copies:\s*(\d+)\s+num_qc:\s*(\d+)\s+num_obs:\s*(\d+).*\n", head)
    if found is None:
        raise ValueError("no num_copies, num_qc and num_obs")
    copies, qualities, count = map(int, found.groups())
    kinds = re.findall(r"(?m)^[ \t]*(\d+)[ \t]+(\S{1,100})", head[: found.start()])
    labels = [" ".join(line.split()) for line in head[found.end() :].split("\n")]
    names = {int(number): name for number, name in kinds}
    return Header(names, labels[:copies], labels[copies : copies + qualities], count)


def _read_text(text: str) -> Sequence:
    head, *records = re.split(r"\n[ \t]*OBS[ \t]*\d+[ \t]*(?=\n)", text)
    header = _read_header(head)
    if len(records) != header.count_of_records:
        raise ValueError(f"{len(records)} of {header.count_of_records} observations are there")
    labels, wanted = header.copies + header.qualities, wanted_copies(header)
    rows: list[list[str]] = []
    locations, geometry = [], "loc3d"
    for record in records:
        data, _, definition = record.partition("obdef")
        location, _, rest = definition.partition("kind")
        cells, tail = data.replace(",", " ").split(), rest.replace(",", " ").split()
        geometry, *place = location.replace(",", " ").split()
        if len(cells) != len(labels) + 3 or len(tail) < 4:
            raise ValueError(f"observation {len(rows) + 1} is incomplete")
        rows.append([*(cells[each] for each in wanted), tail[0], *tail[-3:]])
        locations.append(place + ["nan"] * (4 - len(place)))
    *copies, kind, seconds, days, variance = _numbers(rows, len(wanted) + 4).T
    by_place = dict(zip(wanted, copies, strict=True))
    return Sequence(
        header, by_place, geometry, _numbers(locations, 4), kind, seconds, days, variance
    )


def _numbers(rows: list[list[str]], width: int) -> Floats:
    cells = [float(cell.replace("D", "E")) for row in rows for cell in row]
    return np.array(cells).reshape(len(rows), width)


def _columns(sequence: Sequence) -> dict[str, Column]:
    def known(values: Floats) -> Floats:
        return np.where(values == _MISSING, np.nan, values)

    whole = np.array([sequence.kinds, sequence.days, sequence.seconds])
    if not (np.abs(whole) < 2**31).all():
        raise ValueError("a kind or a time is no integer")
    copies = {place: known(values) for place, values in sequence.copies.items()}
    variance = known(sequence.variances)
    columns = _kinds(sequence.kinds.astype(int), sequence.header)
    columns |= _copies(copies, sequence.header, variance.size)
    columns["error"] = Column(np.sign(variance) * np.sqrt(np.abs(variance)))
    columns |= _positions(sequence.geometry, known(sequence.locations), columns["variable"].values)
    return columns | {"time": _time(sequence.days, sequence.seconds)}


def _kinds(numbers: Array, header: Header) -> dict[str, Column]:
    """A negative kind observes the element of the state vector with that index."""
    distinct, codes = np.unique(numbers.clip(-1), return_inverse=True)
    names = [
        "state" if each < 0 else header.kinds.get(each, f"kind_{each}")
        for each in distinct.tolist()
    ]
    meanings = [
        next((each for pattern, each in _MEANINGS.items() if re.fullmatch(pattern, name)), ("", ""))
        for name in names
    ]
    standard_names, units = np.array(meanings, dtype=str).reshape(-1, 2)[codes].T
    columns = {
        "variable": Column(np.array(names, dtype=str)[codes], {"inferred": 1}),
        "standard_name": Column(standard_names),
        "units": Column(units),
    }
    if (numbers < 0).any():
        columns["state_index"] = Column(np.where(numbers < 0, -numbers, 0))
    return columns


def _copies(copies: dict[int, Floats], header: Header, size: int) -> dict[str, Column]:
    labels = header.copies + header.qualities
    observed = (place for place, name in enumerate(header.copies) if "obs" in name.lower())
    main = next(observed, 0 if header.copies else None)
    rejected = np.zeros(size, dtype=bool)
    columns = {"value": Column(np.full(size, np.nan))}
    for place, values in copies.items():
        name = re.sub(r"\W+", "_", labels[place].lower())
        if name == "dart_quality_control":
            rejected |= np.isin(values, _BAD_VERDICTS)
        elif place == len(header.copies):
            rejected |= values > _WORST_PASSING
        columns["value" if place == main else f"dart_{name.removeprefix('dart_')}"] = Column(values)
    return columns | {"rejected": Column(rejected)}


def _positions(geometry: str, locations: Floats, kinds: Array) -> dict[str, Column]:
    if axes := _CARTESIAN.get(geometry):
        return {axis: Column(locations[:, place]) for place, axis in enumerate(axes)}
    if geometry == "loc1c":  # a single column
        vertical, which = locations.T[:2]
        columns = {}
    elif geometry in ("loc3d", "loc2s"):
        lon, lat, vertical, which = locations.T
        if (np.abs([lon, lat]) > 360).any():
            raise ValueError("a position is no angle")
        columns = {"lat": Column(np.degrees(lat)), "lon": Column(np.degrees(lon))}
    else:
        raise ValueError(f"locations of the type {geometry[:20]!r} are not supported")
    ocean = np.isin(kinds, [kind for kind in np.unique(kinds) if _OCEAN.search(kind)])
    groups = {each: which == code for code, each in _VERTICALS.items()}
    groups["depth", "m"] = groups["height", "m"] & ocean
    groups["height", "m"] &= ~ocean
    if not (vertical[groups["depth", "m"]] > 0).any():  # some ocean models count upward
        vertical = np.where(groups["depth", "m"], np.abs(vertical), vertical)
    for (name, unit), rows in groups.items():
        if rows.any():
            columns[name] = Column(
                np.where(rows, vertical, np.nan), {"units": unit} if unit else {}
            )
    return columns


def _time(days: Floats, seconds: Floats) -> Column:
    """Gregorian days count from 1601. Models with no calendar count from zero."""
    if days.size and days.max() < 36_500:
        return Column(days + seconds / 86_400, {"units": "days"})
    elapsed = (86_400 * days + seconds).astype(np.int64).astype("m8[s]")
    return Column(np.datetime64("1601-01-01T00:00:00") + elapsed)
