"""Units as files spell them, and conversion between them.

The text is split into words and powers here, because pint reads neither UDUNITS nor the habits of
weather services, and because it evaluates expressions. pint is only ever asked what one word
means, and only when that word is not an everyday one.
"""

import math
import re
import unicodedata
from collections import Counter
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xda.errors import XdaError


class _Unit(NamedTuple):
    """A value v in this unit is v · scale + offset in SI units."""

    scale: float
    powers: frozenset[tuple[str, int]] = frozenset()
    offset: float = 0.0


def _of(scale: float, offset: float = 0.0, **powers: int) -> _Unit:
    return _Unit(scale, frozenset(powers.items()), offset)


def _pascals(scale: float) -> _Unit:
    return _of(scale, kilogram=1, meter=-1, second=-2)


_SALINITY = "psu pss pss78 pss-78 practicalsalinityunits 1e-3 1e-03 1.e-3 1.0e-3 0.001 .001"
_EVERYDAY = {
    "1 - 0-1 fraction dimensionless unitless nondimensional none": _of(1),
    "% percent pct": _of(1e-2),
    f"{_SALINITY} ‰ permille": _of(1e-3),
    "ppm ppmv parts/million": _of(1e-6),
    "ppb ppbv parts/billion": _of(1e-9),
    "m meter meters metre metres gpm geopotentialmeters geopotentialmetres": _of(1, meter=1),
    "km kilometer kilometers kilometre kilometres": _of(1e3, meter=1),
    "dam gpdm gpdam": _of(10, meter=1),
    "cm centimeter centimeters centimetre centimetres": _of(1e-2, meter=1),
    "mm millimeter millimeters millimetre millimetres": _of(1e-3, meter=1),
    "ft foot feet": _of(0.3048, meter=1),
    "mi mile miles": _of(1609.344, meter=1),
    "s sec secs second seconds": _of(1, second=1),
    "min mins minute minutes": _of(60, second=1),
    "h hr hrs hour hours": _of(3600, second=1),
    "d day days": _of(86400, second=1),
    "week weeks": _of(604800, second=1),
    "kg kilogram kilograms": _of(1, kilogram=1),
    "g gram grams": _of(1e-3, kilogram=1),
    "pa pascal pascals": _pascals(1),
    "hpa hectopascal hectopascals mb mbar mbars millibar millibars": _pascals(1e2),
    "kpa kilopascal kilopascals cb centibar": _pascals(1e3),
    "db dbar dbars decibar decibars": _pascals(1e4),
    "bar bars": _pascals(1e5),
    "inhg": _pascals(3386.389),
    # Strictly "ms-1" is "per millisecond", which no file means.
    "mps m/s ms-1 ms^-1": _of(1, meter=1, second=-1),
    "kt kts kn knot knots": _of(1852 / 3600, meter=1, second=-1),
    "kph kmh": _of(1 / 3.6, meter=1, second=-1),
    "cfs cusec cusecs": _of(0.3048**3, meter=3, second=-1),
    "cumec cumecs": _of(1, meter=3, second=-1),
    "mph": _of(0.44704, meter=1, second=-1),
    "k kelvin kelvins": _of(1, kelvin=1),
    "c celsius celcius centigrade": _of(1, 273.15, kelvin=1),
    "f fahrenheit": _of(5 / 9, 459.67 * 5 / 9, kelvin=1),
    "° deg degree degrees grad": _of(math.pi / 180, radian=1),
    "rad radian radians": _of(1, radian=1),
}
_WORDS = {word: unit for words, unit in _EVERYDAY.items() for word in words.split()}

_DEGREE = r"(?:°|(?<![^\W\d])(?:degrees?|deg|grad))[ _.]?"
_TEMPERATURE = re.compile(_DEGREE + r"(cel[sc]ius|centigrade|kelvin|fahrenheit|[ckf])\b", re.I)
_BEARING = re.compile(_DEGREE + r"(?:north|east|true|[net])\b", re.I)
_TERM = re.compile(
    r"[ .*]*(?:(?P<number>\d+\.?\d*(?:[eE][-+]?\d{1,2})?)(?:\^(?P<decades>[-+]?\d{1,2}))?(?!\d)"
    r"|(?P<word>[^\W\d]+|[%°‰])\^?(?P<power>[-+]?\d)?(?!\d))"
)
_PARTS = {"tenth": "0.1", "hundredth": "0.01", "thousandth": "0.001"}
_PART = rf"({'|'.join(_PARTS)})s?"
_OF_WATER = re.compile(
    r"[ _]?(?:[ _]of)?[ _](?:liquid[ _])?(?:water(?:[ _]equivalent)?|w\.?e\.?|lwe|h2o)(?=$|[ /])",
    re.I,
)
_LONGEST = 80
_WATER_DENSITY = 1000.0  # kg m-3

# Searched for in a quantity's names, with spaces between their words.
_DIFFERENCE = re.compile(
    r"anomal|\b(anom|ssta|difference|depression|increment|departure|tendency|change over time"
    r"|standard (error|deviation)|diurnal (temperature )?range)\b"
)
_WATER = re.compile(
    r"precip|rain|water|runoff|evapo|moisture|discharge|streamflow"
    r"|\b(lwe|swe|pr|tp|prcp|apcp|prate|rr|tcwv|pwat|pwv|iwv)\b"
)
_FROZEN = re.compile(r"snow|\bice\b|graupel|hail")
_MELTED = re.compile(r"water equivalent|\b(lwe|swe)\b")
_DEPTH = re.compile(r"depth|thickness|height|\bsnwd\b")


def convert(
    values: ArrayLike, source: str, target: str, *, difference: bool = False, water: bool = False
) -> NDArray[np.float64]:
    """`values` in other units. A `difference`, such as an error, ignores the zero points.

    Of `water`, a depth or a volume converts to a mass, and so do their rates.
    """
    numbers = np.asarray(values, dtype=np.float64)
    if _equivalent(source, target):
        return numbers
    old, new = _parse(source), _parse(target)
    if old is None or new is None:
        raise XdaError(
            f"Cannot convert from {source!r} to {target!r}: {source if old is None else target!r} "
            "is not a known unit. Spell it like 'K', 'degC', 'hPa' or 'm s-1', in the `units` "
            "attribute or with units={variable: unit}."
        )
    if water and _weighed(old).powers == new.powers:
        old = _weighed(old)
    elif water and _weighed(new).powers == old.powers:
        new = _weighed(new)
    if old.powers != new.powers:
        raise XdaError(
            f"Cannot convert from {source!r} to {target!r}: they measure different things. If "
            "one is mislabelled, correct its `units` attribute or give units={variable: unit}."
        )
    shift = 0.0 if difference else old.offset - new.offset
    return numbers if old == new else (numbers * old.scale + shift) / new.scale


def is_known(unit: str) -> bool:
    """Whether `unit` can be converted. Empty text states no unit, so it cannot."""
    return _parse(unit) is not None


def factor(unit: str, target: str) -> float | None:
    """How many of `target` make one `unit`, or None if either is unknown or they differ in kind."""
    old = _parse(unit)
    new = _parse(target) if old is not None else None
    if old is None or new is None or old.powers != new.powers:
        return None
    return 1.0 if _equivalent(unit, target) else old.scale / new.scale


def is_difference(*names: str) -> bool:
    """Whether a quantity of these names has no zero point, so that 1 °C of it is 1 K."""
    return any(_DIFFERENCE.search(_spaced(name)) for name in names)


def is_water(source: str, target: str, *names: str) -> bool:
    """Whether these units are a depth or volume and a mass of liquid water, going by its names."""
    old, new = _parse(source), _parse(target)
    if old is None or new is None or old.powers == new.powers:
        return False
    if _weighed(old).powers != new.powers and _weighed(new).powers != old.powers:
        return False
    bulk = source if _weighed(old).powers == new.powers else target
    words = [_spaced(name) for name in names]
    if _OF_WATER.search(bulk):
        return True
    if any(_FROZEN.search(w) and _DEPTH.search(w) and not _MELTED.search(w) for w in words):
        return False
    said = _MELTED if any(map(_FROZEN.search, words)) else _WATER
    # Nothing but water is given both in millimetres and in kg m-2.
    return any(map(said.search, words)) or bool(re.search(r"mm|millimet", bulk))


def _spaced(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.lower())


def _weighed(unit: _Unit) -> _Unit:
    """The mass of so much water, if the unit is a depth, a volume or a rate of one."""
    powers = dict(unit.powers)
    if powers.get("meter") not in (1, 3) or powers.keys() - {"meter", "second"}:
        return unit
    powers |= {"meter": powers["meter"] - 3, "kilogram": 1}
    return _Unit(unit.scale * _WATER_DENSITY, frozenset(each for each in powers.items() if each[1]))


def _equivalent(source: str, target: str) -> bool:
    """Whether the spelling alone shows that the numbers stay as they are."""
    first, second = _tidy(source), _tidy(target)
    # CF labels practical salinity "1", with values near 35 all the same. "ppt" is known only
    # here, since in the atmosphere it means parts per trillion.
    pair, salinity = {_squeeze(first), _squeeze(second)}, {*_SALINITY.split(), "ppt"}
    if first == second or (pair & salinity and pair <= salinity | {"1", "g/kg", "gkg-1"}):
        return True
    terms = _terms(first)
    return terms is not None and terms == _terms(second)


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", str(text)))
    text = text.replace("−", "-").replace("**", "^").replace("·", " ")
    text = re.sub(r"[ _]per[ _]", "/", " ".join(text.split()), flags=re.I)
    if text[:1] + text[-1:] in ("()", "[]"):
        text = text[1:-1]
    text = re.sub(r"\^[({]([-+]?\d)[)}]", r"^\1", text)
    text = re.sub(r"(?i)\bcubic[ _]([a-z]+)", r"\1^3", text)
    text = re.sub(r"(?i)\bsquare[ _]([a-z]+)", r"\1^2", text)
    text = _with_decimal_scale(_OF_WATER.sub("", text))
    return _TEMPERATURE.sub(lambda found: " " + found[1], _BEARING.sub("degree", text)).strip()


def _with_decimal_scale(text: str) -> str:
    """ "tenths of mm", "mm (tenths)" and "1/10 mm" are all "0.1 mm"."""
    if found := re.fullmatch(rf"{_PART}[ _](?:of[ _])?(?:an?[ _])?(.+)", text, re.I):
        return f"{_PARTS[found[1].lower()]} {found[2]}"
    if found := re.fullmatch(rf"(.+?),? \(?(?:in |to )?{_PART}\)?", text, re.I):
        return f"{_PARTS[found[2].lower()]} {found[1]}"
    return re.sub(r"^1[/⁄]1(0{1,9}) ?(?=[^\W\d]|[°%])", lambda at: f"1e-{len(at[1])} ", text)


def _squeeze(text: str) -> str:
    return re.sub("[ _]", "", text.lower())


@lru_cache(maxsize=512)
def _parse(text: str) -> _Unit | None:
    text = _tidy(text)
    if shifted := re.fullmatch(r"([^@]+?) ?@ ?([-+]?\d{1,9}(?:\.\d*)?)", text):  # as in UDUNITS
        unit = _parse(shifted[1])
        return unit and unit._replace(offset=unit.offset + float(shifted[2]) * unit.scale)
    whole = _everyday(text.replace(" ", "").replace("_", ""))
    if whole is not None and not re.fullmatch(r"\w \w", text):  # "m m" is not "mm"
        return whole
    terms = _terms(text)
    if terms is None:
        return None
    scale, powers = 1.0, Counter[str]()
    for word, power in terms:
        unit = _of(float(word)) if word[0].isdigit() else _everyday(word) or _ask_pint(word)
        if unit is None or not 1e-30 < unit.scale < 1e30:
            return None
        scale *= unit.scale**power
        powers.update({base: own * power for base, own in unit.powers})
    kept = frozenset(item for item in powers.items() if item[1])
    # Tenths of a degree start where degrees do. A rate, such as °C per day, has no zero point.
    words = [term for term in terms if not term[0][0].isdigit()]
    alone = _everyday(words[0][0]) if len(words) == 1 and words[0][1] == 1 else None
    return _Unit(scale, kept, alone.offset if alone else 0.0) if 0 < scale < math.inf else None


def _terms(text: str) -> list[tuple[str, int]] | None:
    """Words and numbers with their powers: "kg/m2" gives kg¹ and m⁻²."""
    if not text or len(text) > _LONGEST or " since " in text:
        return None
    terms: list[tuple[str, int]] = []
    for place, part in enumerate(each.strip() for each in text.split("/")):
        bracketed = part.startswith("(") and part.endswith(")")
        product = _product(part[1:-1].strip() if bracketed else part)
        # "kg/m2 s" means one thing to UDUNITS and another to most people.
        if product is None or (place and not bracketed and len(product) != 1):
            return None
        terms += [(word, -power if place else power) for word, power in product]
    return sorted(terms)


def _product(text: str) -> list[tuple[str, int]] | None:
    terms, start = [], 0
    while start < len(text):
        found = _TERM.match(text, start)
        if found is None:
            return None
        if found["word"]:
            terms.append((found["word"], int(found["power"] or 1)))
        elif found["decades"] and found["number"] != "10":
            return None
        else:
            terms.append((f"1e{found['decades']}" if found["decades"] else found["number"], 1))
        start = found.end()
    return terms


def _everyday(word: str) -> _Unit | None:
    # Case tells siemens from seconds, megametres from millimetres, decibels from decibars.
    return None if word in ("S", "Mm", "kN", "mS-1", "dB") else _WORDS.get(word.lower())


def _ask_pint(word: str) -> _Unit | None:
    registry = _registry()
    try:
        unit = registry.Unit(registry.get_name(word))
        zero, one = (registry.Quantity(each, unit).to_base_units() for each in (0.0, 1.0))
    except AttributeError, TypeError, ValueError, KeyError:  # the bases of pint's own errors
        return None
    powers = dict(one.unit_items())
    if zero.magnitude != 0 or any(power != int(power) for power in powers.values()):
        return None  # logarithmic, or otherwise not a plain multiple
    return _Unit(float(one.magnitude), frozenset((k, int(v)) for k, v in powers.items()))


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
