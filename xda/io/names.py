"""What people call the columns of a table."""

import re
import unicodedata
from collections.abc import Container
from functools import lru_cache

from xda.io.zones import mentioned_zone, without_zone, zone_offset
from xda.state.catalogue import VERTICAL
from xda.units import is_known

POSITION = ("lat", "lon", "x", "y", "z", *VERTICAL)
RESERVED = (*POSITION, "time", "variable", "value", "error", "units", "standard_name", "rejected")

# Spellings as `key` leaves them, the most telling first.
_ROLES = {
    "lat": "lat latitude lats latitudes latitud latitudine breite breitengrad geobreite "
    "decimallatitude stationlatitude stationlat obslat navlat xlat latn "
    "sitelatitude sitelat latitudedd latdd",
    "lon": "lon longitude long lng lons longitudes longitud longitudine länge laenge längengrad "
    "geolaenge decimallongitude stationlongitude stationlon obslon navlon xlong lone "
    "sitelongitude sitelon longitudedd londd",
    "x": "x easting xcoord xcoordinate",
    "y": "y northing ycoord ycoordinate",
    "z": "z",
    "pressure": "pressure pres press plev pressurelevel isobaricinhpa airpressure seawaterpressure",
    "depth": "depth deph tiefe profondeur sampledepth samplingdepth depthwater",
    "height": "height heightaboveground heightagl",
    "level": "level lev modellevel",
    "time": "validtime time datetime timestamp obstime observationtime timeobs timeobservation "
    "dateandtime date/time isotime unixtime unixtimestamp unix epoch epochtime posixtime juld "
    "times valid zeit zeitstempel messdatum uhrzeit heure hora timeofday hhmm observedat "
    "hrmn tid ora timeofobservation measuredat sampletime acqtime yyyymmddthh:mm:sssss",
    "date": "date obsdate observationdate datestring dates datum fecha yyyymmdd yyyymmddhh "
    "sampledate acqdate",
    "year": "year yr yyyy jahr",
    "month": "month mon mo monat",
    "day": "day dy dayofmonth",
    "dayofyear": "dayofyear doy",
    "hour": "hour hr hh stunde",
    "minute": "minute min mn",
    "second": "second sec ss",
    "zone": "timezone tz tzcd tzname tzone zeitzone utcoffset gmtoffset utcoffsetseconds",
    "variable": "variable variablename varname var parameter param element quantity",
    "value": "value values obsvalue observedvalue observation observed obs val wert",
    "error": "error errors obserror observationerror err obserr errorstd standarderror "
    "uncertainty sigma stddev std",
    "error_variance": "errorvariance obserrorvariance obserrvar errorvar",
    "units": "units unit einheit uom unitofmeasure unitsofmeasure unitofmeasurement",
    "standard_name": "standardname",
    "rejected": "rejected",
}
_SPELLINGS = {
    spelling: (role, rank)
    for role, spellings in _ROLES.items()
    for rank, spelling in enumerate(spellings.split())
}
DATE_PARTS = ("date", "year", "month", "day", "dayofyear", "hour", "minute", "second")
ALTITUDES = ("altitude", "alt", "gpsaltitude")

_IDENTIFIER = re.compile(
    r"(station|stations|stn|sta|site|platform|wmo|wban|usaf|buoy|float|ship|sensor|instrument)"
    r"(id|code|no|nr|num|number|name)?|id|stid|sid|icao|callsign|name|code|zip|postcode"
)
_METADATA = re.compile(
    r"(station|stations|stn|site)?(elevation|elev|altitude|alt|height|höhe|hoehe)|index|row|n|#"
    r"|no|nr|number|record|count|fold|member|cycle|cast|profile|trajectory|track|pass|orbit|channel|type"
    r"|source|status|used|step|crs|unnamed:\d+|column\d+|reported\w+"
)
_METADATA_WORDS = frozenset(
    {"id", "flag", "flags", "qc", "qf", "quality", "code", "units", "error", "err", "uncertainty"}
    | {"std", "stddev", "time", "date"}
)
_BRACKETED = re.compile(r"(.*\S)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])", re.S)
_TRAILING = re.compile(r"(\w.{0,80}?)(_|,? in |,? )(°[CFK]|deg_?[CFK]|%|m/s|km/h)")
_SUFFIXED = re.compile(r"(.+)[ _](hpa|pa|mb|mbar|dbar|m|km|ft|deg|degrees|rad|utc|gmt|local)", re.I)
# Units at the end of a name, and the words that it needs for them to mean nothing else.
_ENDINGS = [
    (re.compile(rf"(.*?[^\W\d])[ _/]+({units})", re.I), re.compile(words, re.I))
    for units, words in {
        r"[hk]pa|mbar|dbar|inhg|mps|kmh|kph|mph|knots|pp[mb]v?|psu|pct|percent|celsius|kelvin"
        r"|fahrenheit|(?:°|deg(?:rees?)?[ _]?)[cfk]"
        r"|[a-zµ]{1,4}/(?:s|hr?|d|day|k?g|l|mol|m[23²³])": "",
        "[cfk]": "temp|dew|sst|tair|tm(ax|in|ean)",
        "(?-i:K)": r"^t$",
        "[mck]?m|ft|in": r"height|depth|elev|alt|level|stage|precip|prcp|rain|snow|vis",
        "pa|mb": "pres|slp",
        "kts?": "wind|speed|spd|gust",
    }.items()
]
# Units anywhere in a header, unless they follow a number, as in "T 850 hPa".
_WITHIN = re.compile(r"(?<!\d) [(\[]?(°[CF]|deg ?[CF]|m/s|km/h|(?<=[(\[])(?:K|hPa|mm|%))[)\]]? ")
_LONGEST_HEADER = 300


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without the differences that people do not mean: case, spaces and their stand-ins."""
    return re.sub(r"[\s_.\-]", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=4096)
def usual_role(name: str) -> tuple[str, int]:
    """The role that a name suggests, or "", and how far down the list of spellings it is."""
    if found := _SPELLINGS.get(key(name)):
        return found
    if len(name) <= _LONGEST_HEADER and (zone := mentioned_zone(name)):
        role, rank = _SPELLINGS.get(key(without_zone(name.partition("(")[0])), ("", 0))
        if role in ("time", "date", "hour"):  # of a time in two zones, UTC is beyond doubt
            return role, rank + (30 if zone_offset(zone) == 0 else 60)
    return "", 0


def is_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(key(name))) or words_of(name)[-1:] == ["id"]


def is_metadata(name: str) -> bool:
    """Whether a numeric column of this name describes observations, and is not one."""
    if is_identifier(name) or _METADATA.fullmatch(key(name)):
        return True
    return usual_role(name)[0] in ("lat", "lon", *DATE_PARTS) or bool(
        _METADATA_WORDS.intersection(words_of(name))
    )


@lru_cache(maxsize=4096)
def split_header(header: str) -> tuple[str, str]:
    """The name and the units in a header such as "T (°C)" or "depth_m"."""
    header = header.strip()
    if len(header) > _LONGEST_HEADER:
        return header, ""
    if found := _BRACKETED.fullmatch(header):
        name, note = found[1].rstrip("_"), (found[2] or found[3] or "").strip()
        if stated := re.fullmatch(r"units? ?[=:] ?[\"']?(.*?)[\"']?", note, re.I):
            return name, stated[1]
        if note.startswith("in ") and is_known(note[3:]):
            return name, note[3:]
        # "T (2m)" and "T (max)" tell which temperature it is.
        qualifier = note == "min" or re.match(r"(?!1$|1e|10\^|10\*)\d", note)
        placed = usual_role(name)[0] in ("lat", "lon", "time", *DATE_PARTS)
        if note == "-":
            return name, ""
        if placed or (not qualifier and (found[3] is not None or is_known(note))):
            return name, note
    if found := _TRAILING.fullmatch(header):  # "t_degC" may well be a variable's whole name
        return (header if found[2] == "_" else found[1]), found[3]
    found = _SUFFIXED.fullmatch(header)
    if found and usual_role(found[1])[0] in (*POSITION, "time", "date", "hour"):
        return found[1], found[2]
    if found := _WITHIN.search(header):
        return header, found[1]
    return header, _ending(header)[1]


def without_unit(name: str) -> str:
    """The "temp" of "temp_C", after which its error and its flags may be named."""
    return _ending(name)[0]


@lru_cache(maxsize=4096)
def _ending(name: str) -> tuple[str, str]:
    for form, words in _ENDINGS if len(name) <= _LONGEST_HEADER else ():
        if (found := form.fullmatch(name)) and words.search(found[1]) and is_known(found[2]):
            return found[1], found[2]
    return name, ""


def unused_name(name: str, taken: Container[str]) -> str:
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def netcdf_name(name: str) -> str:
    """A name that NetCDF accepts: no slash or control character, and no odd first character."""
    name = re.sub(r"[/\x00-\x1f\x7f]", "_", name).encode()[:200].decode(errors="ignore").strip()
    return name if re.match(r"\w", name) else f"_{name}"


def words_of(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]
