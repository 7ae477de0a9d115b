"""Surface reports, soundings, aircraft reports and ocean profiles in BUFR, through ecCodes.

A report is a stream of named elements. At the surface the first of each name counts, since later
ones are of other sensors or are their errors. Aloft, a name that comes again starts the next level.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from xda.errors import XdaError, listing, require, warn
from xda.io.request import Request
from xda.io.table import DESCRIPTIVE, Column, Table, plain_array

_Element = tuple[str, Any]
_Row = dict[str, Any]

# WMO's table A.
_SURFACE, _AIRCRAFT, _LAYERED = (0, 1), 4, (2, 4, 31)
_START = re.compile(rb"BUFR...[\x02-\x04]", re.S)

# ecCodes' names, with the units of WMO's table B and CF's standard names.
_ANYWHERE = {
    "airTemperature": ("K", "air_temperature"),
    "dewpointTemperature": ("K", "dew_point_temperature"),
    "relativeHumidity": ("%", "relative_humidity"),
    "specificHumidity": ("kg kg-1", "specific_humidity"),
    "mixingRatio": ("kg kg-1", "humidity_mixing_ratio"),
    "windDirection": ("degree", "wind_from_direction"),
    "windSpeed": ("m s-1", "wind_speed"),
    "oceanographicWaterTemperature": ("K", "sea_water_temperature"),
    "salinity": ("1e-3", "sea_water_salinity"),
}
_AT_SURFACE = {
    "nonCoordinatePressure": ("Pa", "surface_air_pressure"),
    "pressureReducedToMeanSeaLevel": ("Pa", "air_pressure_at_mean_sea_level"),
    "horizontalVisibility": ("m", "visibility_in_air"),
    "cloudCoverTotal": ("%", "cloud_area_fraction"),
    "totalSnowDepth": ("m", "surface_snow_thickness"),
    "significantWaveHeight": ("m", "sea_surface_wave_significant_height"),
    **{f"totalPrecipitationPast{n}Hour{'s' * (n > 1)}": ("kg m-2", "") for n in (1, 3, 6, 12, 24)},
}
_ALOFT = {
    "nonCoordinateGeopotentialHeight": ("m", "geopotential_height"),
    "nonCoordinateGeopotential": ("m2 s-2", "geopotential"),
}
_VALUES = _ANYWHERE | _AT_SURFACE | _ALOFT
_TIME = ("year", "month", "day", "hour", "minute", "second")
# What holds for all later levels of a report.
_OF_REPORT = (
    "latitude",
    "longitude",
    *_TIME,
    "blockNumber",
    "stationNumber",
    "station",
    "name",
    "elevation",
)
_VERTICAL = {"pressure": "Pa", "geopotentialHeight": "m", "depthBelowWaterSurface": "m"}
_OF_LEVEL = (*_VERTICAL, "flightLevel", "latitudeDisplacement", "longitudeDisplacement", "delay")
_SYNONYMS = {
    "airTemperatureAt2M": "airTemperature",
    "dewpointTemperatureAt2M": "dewpointTemperature",
    "windDirectionAt10M": "windDirection",
    "windSpeedAt10M": "windSpeed",
    "stationOrSiteName": "name",
    "heightOfStation": "elevation",
    "heightOfStationGroundAboveMeanSeaLevel": "elevation",
    "shipOrMobileLandStationIdentifier": "station",
    "aircraftRegistrationNumberOrOtherIdentification": "station",
    "aircraftFlightNumber": "name",
    "icaoLocationIndicator": "station",
    "buoyOrPlatformIdentifier": "station",
    "marineObservingPlatformIdentifier": "station",
}
_WANTED = {
    *_VALUES,
    *_OF_REPORT,
    *_OF_LEVEL,
    "height",
    "timePeriod",
    "totalPrecipitationOrTotalWaterEquivalent",
}
# Code table 0 31 021: the meanings of an associated field, by its significance.
_QUALITY = {
    1: ("good", "bad"),
    2: ("good", "good", "suspect", "bad"),
    6: (None, "good", "good", "bad", "bad"),
    8: ("good", "suspect"),
}


def is_bufr(start: bytes) -> bool:
    """A bulletin's heading may come before the first message."""
    return _START.search(start) is not None


def read_bufr(data: bytes, label: str, request: Request) -> Table:
    require("eccodes", "bufr", "Reading BUFR")
    import eccodes  # type: ignore[import-untyped, unused-ignore]

    rows: list[_Row] = []
    skipped: Counter[str] = Counter()
    others: dict[str, None] = {}
    for message in _messages(data, label):
        try:
            category, reports = _decode(message, others)
        except eccodes.GribInternalError as error:
            skipped[f"not decoded ({error})"] += 1
            continue
        if category not in (*_SURFACE, *_LAYERED):
            skipped[f"of data category {category}"] += 1
        for report in reports:
            rows += [_surface(report)] if category in _SURFACE else _levels(report, category)
    rows = [row for row in rows if any(row.get(name) is not None for name in _VALUES)]
    faults = ", ".join(f"{count:,} {fault}" for fault, count in skipped.items())
    cure = "xda reads surface reports, soundings and aircraft. Make a table of others with pdbufr."
    if not rows:
        raise XdaError(
            f"The BUFR messages in {label} give no values ({faults or 'all empty'}). {cure}"
        )
    if skipped:
        warn(f"Some BUFR messages in {label} are left out: {faults}. {cure}")
    request.account.remark(f"These elements are not read: {listing(others, most=40)}.")
    return Table(_columns(pd.DataFrame(rows)), label, padded=True)


def _messages(data: bytes, label: str) -> Iterator[bytes]:
    end = 0
    while found := _START.search(data, end):
        end = found.start() + int.from_bytes(found[0][4:7])
        if end < found.end() or data[end - 4 : end] != b"7777":
            raise XdaError(
                f"The BUFR message at byte {found.start():,} of {label} is damaged or cut short. "
                "Fetch the file again."
            )
        yield data[found.start() : end]


def _decode(message: bytes, others: dict[str, None]) -> tuple[int, list[list[_Element]]]:
    """The category of a message, and the elements of each of its reports."""
    import eccodes

    handle = eccodes.codes_new_from_message(message)
    try:
        category = eccodes.codes_get(handle, "dataCategory")
        if category not in (*_SURFACE, *_LAYERED):
            return category, []
        eccodes.codes_set(handle, "unpack", 1)
        subsets: list[list[_Element]] = [[]]
        for name in _keys(handle):
            if name == "subsetNumber":
                subsets.append([])
            elif name.startswith("#"):
                subsets[-1] += _elements(handle, name, others)
        # Compressed reports share one stream, with a value for each of them or for all.
        count = eccodes.codes_get(handle, "numberOfSubsets")
        count = count if eccodes.codes_get(handle, "compressedData") else 1
        return category, [
            [(name, values[each % len(values)]) for name, values in stream]
            for stream in filter(None, subsets)
            for each in range(count)
        ]
    finally:
        eccodes.codes_release(handle)


def _keys(handle: Any) -> Iterator[str]:
    import eccodes

    keys = eccodes.codes_bufr_keys_iterator_new(handle)
    try:
        while eccodes.codes_bufr_keys_iterator_next(keys):
            yield eccodes.codes_bufr_keys_iterator_get_name(keys)
    finally:
        eccodes.codes_bufr_keys_iterator_delete(keys)


def _elements(handle: Any, ranked: str, others: dict[str, None]) -> list[_Element]:
    """The values of a key such as "#2#pressure", and their flags."""
    import eccodes

    def get(name: str) -> list[Any]:
        gaps = (eccodes.CODES_MISSING_LONG, eccodes.CODES_MISSING_DOUBLE, "")
        found = np.ravel(eccodes.codes_get_array(handle, name)).tolist()
        cells = (each.strip() if isinstance(each, str) else each for each in found)
        return [None if each in gaps else each for each in cells] or [None]

    name = ranked.rpartition("#")[2]
    name = _SYNONYMS.get(name, name)
    if name not in _WANTED:
        others.update({} if "->" in name else {name: None})
        return []
    values = get(ranked)
    if name == "timePeriod":
        unit = eccodes.codes_get(handle, f"{ranked}->units")
        hours = [each if unit == "h" else None for each in values]
        return [("delay", values)] if unit == "s" else [("hours", hours)]
    if name not in _VALUES or not eccodes.codes_is_defined(handle, f"{ranked}->associatedField"):
        return [(name, values)]
    scheme = get(f"{ranked}->associatedField->associatedFieldSignificance")[0]
    words = dict(enumerate(_QUALITY.get(scheme, ())))
    flags = [words.get(each) for each in get(f"{ranked}->associatedField")]
    return [(name, values), (f"{name}_flag", flags)]


def _surface(report: Iterable[_Element]) -> _Row:
    """A pressure here is that of a mountain station's geopotential, and places nothing."""
    row: _Row = {}
    hours = None
    for name, value in report:
        if name == "hours":
            hours = value
        elif name == "totalPrecipitationOrTotalWaterEquivalent" and hours and value is not None:
            name = f"totalPrecipitationPast{-hours}Hour{'s' * (hours < -1)}"
        if name.removesuffix("_flag") in (*_OF_REPORT, *_ANYWHERE, *_AT_SURFACE):
            row.setdefault(name, value)
    return row


def _levels(report: Iterable[_Element], category: int) -> Iterator[_Row]:
    shared: _Row = {}
    level: _Row = {}
    for name, value in (*report, ("", None)):
        name = "flightLevel" if name == "height" and category == _AIRCRAFT else name
        if name in level or not name:
            if any(level.get(each) is not None for each in (*_VERTICAL, "flightLevel")):
                yield shared | level
            shared |= {each: level[each] for each in _OF_REPORT if each in level}
            level = {}
        if name.removesuffix("_flag") in (*_OF_REPORT, *_OF_LEVEL, *_ANYWHERE, *_ALOFT):
            level[name] = value


def _columns(frame: pd.DataFrame) -> dict[str, Column]:
    def numbers(name: str) -> Any:
        return frame[name].to_numpy(float) if name in frame else np.full(len(frame), np.nan)

    def moved(name: str) -> Column:
        values = numbers(name) + np.nan_to_num(numbers(f"{name}Displacement"))
        return Column(values.round(6))  # as coded, without ecCodes' rounding errors

    columns = {"lat": moved("latitude"), "lon": moved("longitude")}
    days = pd.to_datetime({name: numbers(name) for name in _TIME[:3]}, errors="coerce")  # type: ignore[call-overload]
    minutes, seconds, delay = (np.nan_to_num(numbers(name)) for name in (*_TIME[4:], "delay"))
    clock = pd.to_timedelta(3600 * numbers("hour") + 60 * minutes + seconds + delay, "s")
    columns["time"] = Column((days + clock).to_numpy())
    pressure = numbers("pressure")
    pressure = np.where(np.isnan(pressure), _standard_pressure(numbers("flightLevel")), pressure)
    verticals = pressure, numbers("geopotentialHeight"), numbers("depthBelowWaterSurface")
    for name, values, unit in zip(
        ("pressure", "height", "depth"), verticals, _VERTICAL.values(), strict=True
    ):
        if not np.isnan(values).all():
            columns[name] = Column(values, {"units": unit}, declared=True)
    for name, (unit, meaning) in _VALUES.items():
        if not np.isnan(values := numbers(name).round(9)).all():
            columns[name] = Column(_plain(name, values), {"units": unit, "standard_name": meaning})
            if f"{name}_flag" in frame:
                columns[f"{name}_flag"] = Column(plain_array(frame[f"{name}_flag"]))
    return columns | _stations(frame, 1000 * numbers("blockNumber") + numbers("stationNumber"))


def _plain(name: str, values: Any) -> Any:
    """Without the codes that share an element with its values: a trace, and a sky obscured."""
    if name == "cloudCoverTotal":
        return np.where(values > 100, np.nan, values)
    return np.maximum(values, 0) if name.startswith("total") else values


def _stations(frame: pd.DataFrame, numbers: Any) -> dict[str, Column]:
    columns = {
        name: Column(plain_array(frame[name])) for name in ("station", "name") if name in frame
    }
    names = columns["station"].texts() if "station" in columns else [""] * len(frame)
    names = [
        own if np.isnan(wmo) else f"{wmo:05.0f}" for own, wmo in zip(names, numbers, strict=True)
    ]
    if any(names):
        columns["station"] = Column(np.array(names, dtype=object), all_text=True)
    if "elevation" in frame:
        columns["elevation"] = Column(
            frame["elevation"].to_numpy(float), {"units": "m", DESCRIPTIVE: 1}
        )
    return columns


def _standard_pressure(altitude: Any) -> Any:
    """An aircraft's altitude is a pressure in disguise, by the ICAO standard atmosphere."""
    below = 101_325 * (1 - 0.0065 * np.minimum(altitude, 11_000) / 288.15) ** 5.25588
    return below * np.exp(-np.maximum(altitude - 11_000, 0) / 6341.62)
