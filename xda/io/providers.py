"""What providers leave to their manuals, as the CF attributes that their files would have.

An entry is data. The rest of the reader then treats these files like any that describe themselves.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from xda.errors import XdaError
from xda.io.names import split_header
from xda.io.request import Request
from xda.io.table import (
    BAD_FLAGS,
    DESCRIPTIVE,
    DOUBTFUL_UNITS,
    MISSING_MARKS,
    OFFSET,
    Column,
    Table,
)
from xda.numerals import MISSING_TEXT

_Attributes = Mapping[str, Any]


class _Part(NamedTuple):
    """A number in a cell of several fields, followed by its flag. All nines mean no value."""

    name: str
    place: int
    scale: float
    units: str
    standard_name: str


@dataclass(frozen=True)
class _Provider:
    name: str
    # It is known by a column for each of these patterns, or by its `Conventions`.
    signs: tuple[str, ...]
    conventions: str = ""
    # For the columns whose names match: attributes that they get unless they have them.
    columns: Mapping[str, _Attributes] = field(default_factory=dict)
    # Its own spellings of units.
    units: Mapping[str, str] = field(default_factory=dict)
    # Entries of the preamble that hold for every row.
    constants: tuple[str, ...] = ()


def _flags(**codes: int | str) -> _Attributes:
    values = " ".join(map(str, codes.values()))
    return {"flag_values": values, "flag_meanings": " ".join(codes)}


def _is(standard_name: str, **others: Any) -> _Attributes:
    return {"standard_name": standard_name, **others}


def _in(units: str, *missing: float) -> _Attributes:
    return {"units": units, MISSING_MARKS: missing}


_NOT_OBSERVED = {DESCRIPTIVE: 1}
_QARTOD = r".+_qc_agg|.+_qartod_summary_flag|qartod_.+_primary_flag"
_OCEAN_FLAGS = _flags(good=1, probably_good=2, probably_bad=3, bad=4)
_ISD_FLAGS = _flags(passed=1, suspect=2, erroneous=3, ncei_suspect=6, ncei_erroneous=7)

_PROVIDERS = (
    _Provider(
        "WOCE flags",
        (r".+_FLAG_W",),
        columns={r".+_FLAG_W": _flags(acceptable=2, questionable=3, bad=4)},
    ),
    _Provider(
        "WHP-Exchange (CCHDO)",
        ("CTDPRS",),
        columns={
            "CTDPRS": _is("sea_water_pressure", units="dbar", axis="Z"),
            "DEPTH": _is("sea_floor_depth_below_sea_surface"),
            "CTDTMP": _is("sea_water_temperature"),
            "CTDSAL": _is("sea_water_practical_salinity"),
            "EXPOCODE|STNNBR|CASTNO|SAMPNO|BTLNBR|BTL_.+|CTDRAW|CTDNOBS|CTDETIME": _NOT_OBSERVED,
            "TRITER|HELIER|DELHER|NEONER|C14ERR": _is("standard_error"),
            "TRITUM": {"ancillary_variables": "TRITER"},
            "HELIUM": {"ancillary_variables": "HELIER"},
            "DELHE3": {"ancillary_variables": "DELHER"},
            "NEON": {"ancillary_variables": "NEONER"},
            "DELC14": {"ancillary_variables": "C14ERR"},
        },
        units={"ITS-90": "degC", "IPTS-68": "degC", "PERCNT": "%", "UMOL/KG": "umol kg-1"}
        | {"NMOL/KG": "nmol kg-1", "PMOL/KG": "pmol kg-1"},
        constants=("DATE", "TIME"),
    ),
    _Provider(
        "GHRSST swaths and grids",
        ("sea_surface_temperature", "sst_dtime|quality_level|sses_standard_deviation"),
        columns={
            "sea_surface_temperature": {
                "ancillary_variables": "quality_level sses_standard_deviation"
            },
            "quality_level": _flags(no_data=0, bad_data=1),
            "sses_standard_deviation": _is("sea_surface_temperature standard_error"),
            "sses_bias|dt_analysis|.*_dtime_from_sst|source_of_.*|.*_angle": _NOT_OBSERVED,
        },
    ),
    _Provider(
        "GHRSST times", ("sst_dtime",), columns={"sst_dtime": {OFFSET: "+time", "units": "s"}}
    ),
    _Provider(
        "ESA CCI land surface temperature",
        ("lst", "dtime"),
        columns={"dtime": {OFFSET: "+time", "units": "s"}},
    ),
    _Provider(
        "ESA CCI soil moisture", ("sm", "t0"), columns={"time": _NOT_OBSERVED, "t0": _is("time")}
    ),
    _Provider(
        "Sentinel-5P",
        ("delta_time", "qa_value"),
        columns={"time|time_utc": _NOT_OBSERVED, "delta_time": _is("time")},
    ),
    _Provider(
        "GHRSST analyses",
        ("analysed_sst", "analysis_error"),
        columns={
            "analysed_sst": {"ancillary_variables": "analysis_error"},
            "analysis_error": _is("sea_surface_temperature standard_error"),
        },
    ),
    _Provider(
        "Copernicus Marine, OceanSITES, IMOS and SeaDataNet flags",
        ("platform_id|platform_number|PLATFORM_NUMBER", "(?i:(value|temp|psal|position)_qc)"),
        "Copernicus|OceanSITES|IMOS|SeaDataNet|Argo|EGO",
        columns={"(?i:.+_(qc|quality_control))": _OCEAN_FLAGS},
    ),
    _Provider(
        "QARTOD flags",
        (_QARTOD,),
        columns={_QARTOD: _flags(passed=1, suspect=3, failed=4)},
    ),
    _Provider(
        "IMOS moorings", ("DEPTH", "NOMINAL_DEPTH"), columns={"NOMINAL_DEPTH": _NOT_OBSERVED}
    ),
    _Provider(
        "IMOS current profilers",
        ("HEIGHT_ABOVE_SENSOR",),
        columns={"HEIGHT_ABOVE_SENSOR": {OFFSET: "-depth", "units": "m"}},
    ),
    _Provider(
        "NOAA ISD",
        ("STATION", "REPORT_TYPE", "QUALITY_CONTROL"),
        columns={"SOURCE|QUALITY_CONTROL|[A-Z]{2}[1-9]|EQD|REM": _NOT_OBSERVED},
    ),
    _Provider(
        "NOAA GSOD",
        ("STATION", "FRSHTT|MXSPD|(TEMP|DEWP|WDSP|MAX|MIN)_ATTRIBUTES"),
        columns={
            "TEMP|DEWP|MAX|MIN": _in("degF", 9999.9),
            "SLP": _in("hPa", 9999.9),
            "VISIB": _in("mi", 999.9),
            "WDSP|MXSPD|GUST": _in("knots", 999.9),
            "PRCP": _in("in", 99.99),
            "SNDP": _in("in", 999.9),
            "STP|FRSHTT|.+_ATTRIBUTES": _NOT_OBSERVED,  # STP has lost its thousands
        },
    ),
    # Of a measurement flag, a quality flag and a source, any second one is a failed check.
    _Provider(
        "NOAA GHCN-Daily",
        ("STATION", ".+_ATTRIBUTES"),
        columns={
            ".+_ATTRIBUTES": {BAD_FLAGS: r"\w?,[A-Z],\w?(,(\d{4})?)?"},
            "PRCP|TMAX|TMIN|TAVG|TOBS|AWND": {
                DOUBTFUL_UNITS: "GHCN-Daily comes in tenths, in metric units or in US units. Say "
                "which, as in units={'TMAX': '0.1 degC', 'PRCP': '0.1 mm'}."
            },
        },
    ),
    _Provider(
        "NOAA GHCN-Daily, by element",
        ("(?i:element)", "(?i:m[-_]?flag)", "(?i:q[-_]?flag)"),
        columns={"(?i:q[-_]?flag)": {BAD_FLAGS: "[A-Z]"}, "(?i:[ms][-_]?flag)": _NOT_OBSERVED},
    ),
    _Provider(
        "NOAA NDBC",
        ("WSPD", "WTMP"),
        columns={
            "WDIR|MWD|ATMP|WTMP|DEWP": {MISSING_MARKS: (999,)},
            "WSPD|GST|WVHT|DPD|APD|VIS|TIDE": {MISSING_MARKS: (99,)},
            "PRES|BAR": {MISSING_MARKS: (9999,)},
        },
    ),
    _Provider(
        "NOAA GML",
        ("site_code", "qcflag"),
        columns={
            "qcflag": {BAD_FLAGS: r"(?![\d.]{2}\d)[^.].."},
            "value": {"ancillary_variables": "value_unc"},
            "value_unc": _is("standard_error"),
        },
    ),
    _Provider(
        "USGS",
        ("dec_lat_va", "dec_long_va"),
        columns={"dec_lat_va": _is("latitude"), "dec_long_va": _is("longitude")},
    ),
)

# NOAA ISD's columns: the form of a cell, and the numbers in it.
_CODED = {
    "TMP": (r"[-+]\d{4},\w", [_Part("TMP", 0, 10, "degC", "air_temperature")]),
    "DEW": (r"[-+]\d{4},\w", [_Part("DEW", 0, 10, "degC", "dew_point_temperature")]),
    "SLP": (r"\d{5},\w", [_Part("SLP", 0, 10, "hPa", "air_pressure_at_mean_sea_level")]),
    "VIS": (r"\d{6},\w,\w,\w", [_Part("VIS", 0, 1, "m", "visibility_in_air")]),
    "CIG": (r"\d{5},\w,\w,\w", [_Part("CIG", 0, 1, "m", "")]),
    "MA1": (
        r"\d{5},\w,\d{5},\w",
        [_Part("station_pressure", 2, 10, "hPa", "surface_air_pressure")],
    ),
    "WND": (
        r"\d{3},\w,\w,\d{4},\w",
        [
            _Part("wind_direction", 0, 1, "degree", "wind_from_direction"),
            _Part("wind_speed", 3, 10, "m s-1", "wind_speed"),
        ],
    ),
}


def is_coded(header: str, cells: Iterable[object]) -> bool:
    """Whether a column holds cells such as "+0215,1", which are no numbers with a decimal comma."""
    if header not in _CODED:
        return False
    texts = [cell for cell in cells if isinstance(cell, str) and cell not in MISSING_TEXT]
    fitting = sum(re.fullmatch(_CODED[header][0], text) is not None for text in texts)
    # "01013,2" could be a pressure, but "10132,1" is none.
    plain = header == "SLP" and any(text < "08" for text in texts)
    return 2 * fitting > len(texts) and not plain


def with_conventions(table: Table, request: Request) -> Table:
    """The table with what its provider's manual says about it."""
    columns = _decoded(table)
    names = {header: split_header(header)[0] for header in columns}
    for provider in _PROVIDERS:
        if _is_from(provider, names.values(), table):
            request.account.remark(f"Conventions: {provider.name}.")
            columns = {
                header: _described(names[header], column, provider)
                for header, column in columns.items()
            }
            for name in set(provider.constants).intersection(table.attrs).difference(columns):
                columns[name], names[name] = table.constant(str(table.attrs[name])), name
    return replace(table, columns=columns)


def _is_from(provider: _Provider, names: Iterable[str], table: Table) -> bool:
    stated = str(table.attrs.get("Conventions", ""))
    if provider.conventions and re.search(provider.conventions, stated):
        return True
    return all(any(map(re.compile(sign).fullmatch, names)) for sign in provider.signs)


def _described(name: str, column: Column, provider: _Provider) -> Column:
    attrs = dict(column.attrs)
    for pattern, added in provider.columns.items():
        if re.fullmatch(pattern, name) and "flag_meanings" not in attrs.keys() & added:
            attrs = {**added, **attrs}
            if "ancillary_variables" in added:
                own = column.attribute("ancillary_variables")
                attrs["ancillary_variables"] = f"{own} {added['ancillary_variables']}"
    if unit := provider.units.get(column.attribute("units")):
        attrs["units"] = unit
    return replace(column, attrs=attrs, declared=column.declared or "axis" in attrs)


def _decoded(table: Table) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for header, column in table.columns.items():
        if not is_coded(header, column.values.flat[:200]):
            columns[header] = column
            continue
        form, parts = _CODED[header]
        codes, texts = column.distinct()
        odd = (text for text in texts if text not in MISSING_TEXT and not re.fullmatch(form, text))
        if text := next(odd, ""):
            raise XdaError(
                f"The column {header!r} of {table.label} is in the form of NOAA's ISD, but "
                f"{text[:40]!r} is not. Correct that cell, or empty it."
            )
        for part in parts:
            fields = [
                ("9", "") if text in MISSING_TEXT else text.split(",")[part.place : part.place + 2]
                for text in texts
            ]
            values = np.array([float(own) if own.strip("+9") else np.nan for own, _ in fields])
            flags = np.array([flag for _, flag in fields], dtype=object)
            attrs = {"units": part.units, "standard_name": part.standard_name}
            places = codes.reshape(column.values.shape)
            columns[part.name] = Column((values / part.scale)[places], attrs, column.dims)
            columns[f"{part.name}_flag"] = Column(flags[places], _ISD_FLAGS, column.dims)
    return columns
