"""The values that a quantity can take, as its attributes tell."""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import xarray as xr

from xda import units
from xda.labelled import Variable
from xda.state.catalogue import text


class NaturalBounds(NamedTuple):
    """In the variable's own units."""

    low: float
    high: float
    intermittent: bool  # an amount that is often exactly zero and has a long tail, as rain has


class _Kind(NamedTuple):
    standard_names: str  # a pattern for the whole name
    names: str  # GRIB's short names and usual spellings, without separators
    units: tuple[str, ...]  # those in which such a name is believed; none stands for any
    is_share: bool = False  # of a whole, and so at most 1 or 100%
    intermittent: bool = False


_WATER = ("m", "m s-1", "kg m-2", "kg m-2 s-1")
_KINDS = (
    _Kind(
        r"(\w+_)?(precipitation|rainfall|snowfall|graupel_fall|hail_fall)_(amount|flux|rate)",
        r"(total|convective|largescale|accumulated|hourly|daily)?"
        r"(precipitation|precip|rainfall|rain|snowfall)(amount|rate|flux|sum|total|mm|\d+h)?"
        r"|tp|pr|prc|prsn|prcp|prate|cprat|tprate|mtpr|lsp|a?cpcp|apcp|ncpcp|totprec|precc|precl"
        r"|prect|rainc|rainnc",
        _WATER,
        intermittent=True,
    ),
    _Kind(
        r"(\w+_)?(surface_snow|sea_ice|land_ice)_(thickness|amount|volume|mass)"
        r"|(lwe_thickness|liquid_water_content)_of_surface_snow",
        r"snow(depth|height|thickness|waterequivalent)|swe|sde|snod|snowh|snd|snw|sdwe|weasd"
        r"|(sea)?icethickness|sithick|sithic|icetk",
        _WATER,
    ),
    _Kind(
        r"relative_humidity|\w*area_fraction(_in_atmosphere_layer)?|\w*albedo"
        r"|volume_fraction_of_\w+_in_soil",
        r"relativehumidity(2m)?|relhum(2m)?|rh(2m?)?|2r|hurs?|(sea)?ice(concentration|fraction)"
        r"|siconca?|aice|icec|iceconc|(total|low|medium|high)?cloud(cover|fraction)|[tlmh]cc|tcdc"
        r"|clt|snowc|snowcover|albedo|swvl\d",
        ("1",),
        is_share=True,
    ),
    _Kind(
        r"specific_humidity|\w*mixing_ratio|(mass|mole)_fraction_of_\w+",
        r"specifichumidity|huss?|spfh|sh2|2sh|qvapor|qcloud|qrain|qice|qsnow|clwc|ciwc",
        ("1",),
    ),
    _Kind(
        r"(mass|mole|number)_concentration_of_\w+|atmosphere_(mass|mole)_content_of_\w+"
        r"|\w*optical_(thickness|depth)\w*|mass_content_of_water_in_soil\w*",
        r"pm(1|10|25|2p5)|chla?|chlora|chlorophylla?|no2|so2|o3|ozone|aod(550)?|tcwv|pwat",
        (),
    ),
    _Kind(
        r"(wind|sea_water|sea_ice)_speed(_of_gust)?",
        r"wind(speed|gust)(10m?)?|wspd|si10|10si|sfcwind|i10fg|fg10|gust",
        ("m s-1",),
    ),
    _Kind(
        r"sea_surface_\w*wave_\w*(height|period)|visibility_in_air"
        r"|atmosphere_boundary_layer_thickness|ocean_mixed_layer_thickness\w*"
        r"|water_volume_transport_in_river_channel",
        r"swh|significantwaveheight|vhm0|visibility|blh|pblh",
        ("m",),
    ),
)
# Words that make a signed quantity of a bounded one.
_SIGNED = re.compile(
    r"\b(anom\w*|diff|differences?|tend|tendency|tendencies|changes?|increments?|bias|departures?"
    r"|perturbations?|residuals?|trends?|minus|delta|deviations?|derivative|gradient|divergence"
    r"|convergence|advection|standardi[sz]ed|normali[sz]ed|index|errors?|corrections?"
    r"|log|log10|log1p|ln|logarithm|logit|transformed|db[zr]?)\b"
)
_GRIB_NAMES = ("GRIB_shortName", "GRIB_cfVarName", "GRIB_name")
# Packing and numerics take real fields a little past their bounds. More than this is meant.
_MOST_NEGATIVE = 0.2  # as a share of the sum of the magnitudes
_MOST_EXCESS = 1.1  # times the upper bound


def natural_bounds(name: Hashable, attrs: Mapping[Any, Any]) -> NaturalBounds | None:
    """The bounds of the variable with this name and these attributes, if it is known to have any.

    A standard name decides alone. Without one, GRIB's names and the variable's own count, if its
    units fit them. A share whose units are not stated may be in percent, so it gets no upper bound.
    """
    described = [text(attrs, key) for key in ("standard_name", "long_name", "units", *_GRIB_NAMES)]
    if _SIGNED.search(re.sub(r"[\W_]+", " ", " ".join([str(name), *described]).lower())):
        return None
    unit = text(attrs, "units")
    kind = _kind_of(name, attrs, unit)
    if kind is None:
        return None
    return NaturalBounds(0.0, _whole(unit) if kind.is_share else math.inf, kind.intermittent)


def bounds_borne_out(bounds: NaturalBounds, values: Variable) -> list[float | None]:
    """[low, high], with None for a side that is open, or that these values plainly do not keep.

    So anomalies, supersaturated air and a percentage that is labelled as a fraction are not cut.
    """
    beyond = (values > _MOST_EXCESS * bounds.high).any()
    signed = -values.clip(max=0).sum() > _MOST_NEGATIVE * abs(values).sum()
    found = xr.Dataset({"signed": signed, "beyond": beyond}).compute()
    is_open = found["beyond"] or bounds.high == math.inf
    return [None if found["signed"] else bounds.low, None if is_open else bounds.high]


def _kind_of(name: Hashable, attrs: Mapping[Any, Any], unit: str) -> _Kind | None:
    stated = [text(attrs, key) for key in ("standard_name", "GRIB_cfName")]
    if standard := next((each for each in stated if each not in ("", "unknown")), None):
        return next((kind for kind in _KINDS if re.fullmatch(kind.standard_names, standard)), None)
    spellings = [*(text(attrs, key) for key in _GRIB_NAMES), str(name)]
    for spelling in (re.sub(r"[\W_]+", "", each.lower()) for each in spellings):
        for kind in _KINDS:
            if re.fullmatch(kind.names, spelling) and _fits(unit, kind, spelling):
                return kind
    return None


def _fits(unit: str, kind: _Kind, spelling: str) -> bool:
    """Two letters could mean anything, so they need units that bear them out."""
    if not units.is_known(unit):
        return len(spelling) > 2
    return not kind.units or any(units.factor(unit, each) is not None for each in kind.units)


def _whole(unit: str) -> float:
    """What a share is at most, in these units."""
    whole = units.factor("1", re.sub(r"\s", "", unit) if "0 - 1" in unit else unit)
    return math.inf if whole is None else float(f"{whole:.12g}")
