"""Stations stand higher or lower than the grid's ground, and H moves the background to them."""

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from xda import units
from xda.arrays import Array, Floats
from xda.errors import XdaError, listing, suggestion, warn
from xda.numerals import MISSING_TEXT, column_reader, is_mark
from xda.observations.interpolation import Interpolation, Sampler
from xda.observations.operators import ObservationOperator
from xda.observations.table import Observations
from xda.options import is_auto
from xda.state import terrain
from xda.state.catalogue import text
from xda.state.space import StateSpace
from xda.state.tasks import Promise

type LapseRate = float | Mapping[str, float] | str | None
_SITE = r"(station|stations|stn|sta|site|ground|surface|terrain)"
_HEIGHT = r"(elevation|elev|altitude|alt|höhe|hoehe|altitud|quota)"
_ABOVE_SEA = r"(m|ft|msl|a?m?sl|masl|mamsl|abovesealevel|abovemeansealevel)?"
# The surest first. A bare "height" may be the instrument's, above the ground.
_SPELLINGS = (
    re.compile(rf"{_SITE}({_HEIGHT}|height|hgt){_ABOVE_SEA}|heightofstation\w*"),
    re.compile(rf"{_HEIGHT}{_ABOVE_SEA}|masl|orog(raphy)?"),
    re.compile(rf"(reported)?(height|hgt|z){_ABOVE_SEA}"),
)
_ON_EARTH = (-500.0, 8850.0)  # metres; beyond them a number marks a missing height


def _plain(name: Hashable) -> str:
    return re.sub(r"[\W_]", "", str(name).casefold())


def _columns(table: Observations) -> list[str]:
    variables = {} if table.source is None else table.source.variables
    return [str(name) for name, each in variables.items() if each.dims == ("obs",)]


def _numbers(table: Observations, column: str, unit: str) -> Floats:
    """A column in these units, with NaN for what marks a missing value."""
    cells = table.reported(column)
    assert cells is not None
    values = cells.astype(np.float64) if cells.dtype.kind in "iufb" else _from_text(cells, column)
    values[is_mark(values) | (values == 99999)] = np.nan
    if (stated := table.units_of(column)) and unit and units.factor(stated, unit) is not None:
        return np.asarray(units.convert(values, stated, unit))
    return values


def _from_text(cells: Array, column: str) -> Floats:
    codes, found = pd.factorize(cells, use_na_sentinel=False)
    texts = [str(each).strip() for each in found]
    numbers = list(map(column_reader(texts), texts))
    odd = [t for t, n in zip(texts, numbers, strict=True) if n is None and t not in MISSING_TEXT]
    if odd:
        fault = f"The column {column!r} holds text, such as {odd[0][:40]!r}"
        if all(each is None for each in numbers):
            raise XdaError(f"{fault}. Convert it to numbers.")
        warn(f"{fault}, which is read as missing. Convert it to numbers.")
    return np.array(numbers, np.float64)[codes]


def at_stations(
    table: Observations, background: StateSpace, name: str, lapse_rate: LapseRate
) -> Floats | None:
    """What the table states of a field of the background, in its units.

    That is the column of its name. With a lapse rate, the terrain's is the stations' heights.
    """
    grounds = (terrain.terrain_under(background, each) for each in background.layouts.values())
    if lapse_rate is not None and (
        ground := next((e for e in grounds if e and e.name == name), None)
    ):
        heights = station_heights(table, name)
        return None if heights is None else heights / ground.metres
    columns, field = _columns(table), background.dataset.variables.get(name)
    alike = [name] if name in columns else [e for e in columns if _plain(e) == _plain(name)]
    unit = "" if field is None else text(field.attrs, "units")
    return _numbers(table, alike[0], unit) if len(alike) == 1 else None


def height_column(table: Observations, ground: Hashable) -> str | None:
    """The column of the stations' heights. `ground` is what the background calls its terrain."""
    columns = _columns(table)
    for spelling in (*_SPELLINGS[:2], re.compile(_plain(ground)), _SPELLINGS[2]):
        for name in (each for each in columns if spelling.fullmatch(_plain(each))):
            if not table.units_of(name) or units.factor(table.units_of(name), "m"):
                return name
    return None


def station_heights(table: Observations, ground: Hashable) -> Floats | None:
    """In metres above the sea, and NaN where a station has none."""
    if (column := height_column(table, ground)) is None:
        return None
    heights = _numbers(table, column, "m")
    heights *= 0.3048 if _plain(column).endswith("ft") and not table.units_of(column) else 1
    return np.where((heights >= _ON_EARTH[0]) & (heights <= _ON_EARTH[1]), heights, np.nan)


@dataclass(frozen=True)
class Reduced(Interpolation):
    """Interpolation, and then the step from the grid's ground to the station's."""

    by_row = ("heights",)

    ground: terrain.Terrain
    heights: Floats
    rate: float
    is_pressure: bool
    temperature: Hashable | None  # of the air, which decides how fast pressure falls

    def observe(self, sampler: Sampler) -> Promise:
        values, ground = super().observe(sampler), self._beside(sampler, self.ground.name)
        heights = sampler.tasks.share(self.heights[self.rows, None])
        rise = sampler.tasks.add("rise", rise_to, heights, ground, self.ground.metres)
        if not self.is_pressure:
            return sampler.tasks.add("lapse", _lapsed, values, rise, self.rate)
        if self.temperature is None:
            air, unit = sampler.tasks.add("air", _standard_air, heights, rise), "K"
        else:
            air = self._beside(sampler, self.temperature)
            unit = text(sampler.state.variables[self.temperature].attrs, "units")
        return sampler.tasks.add("hypsometric", _hypsometric, values, rise, self.rate, air, unit)

    def _beside(self, sampler: Sampler, name: Hashable) -> Promise:
        """Another variable, which may have a single level of its own."""
        other = sampler.state.variables[name]
        single = set(other.dims) - {*self.layout.dims, sampler.member}
        return self.sample(sampler, other.isel(dict.fromkeys(single, 0)))


def rise_to(heights: Floats, ground: Floats, metres: float) -> Floats:
    """In kilometres; zero where it is not known. A sea floor in the terrain counts as the sea."""
    return np.nan_to_num(heights - np.maximum(ground * metres, np.minimum(heights, 0))) / 1000  # type: ignore[no-any-return]


def _lapsed(values: Floats, rise: Floats, rate: float) -> Floats:
    return values - rate * rise


def _standard_air(heights: Floats, rise: Floats) -> Floats:
    ground = np.nan_to_num(heights) / 1000 - rise
    return terrain.SEA_LEVEL_TEMPERATURE - terrain.STANDARD_LAPSE * ground


def _hypsometric(pressure: Floats, rise: Floats, rate: float, air: Floats, unit: str) -> Floats:
    """p exp(−g Δz / R T), with T the mean of a layer that cools at the standard rate."""
    layer = units.convert(air, unit, "K") - terrain.STANDARD_LAPSE * rise / 2
    thinning = np.nan_to_num(terrain.SEA_LEVEL_TEMPERATURE / layer, nan=1.0)
    return pressure * np.exp(-rate * rise * thinning)


def check_lapse_rate(option: object) -> None:
    rates = option.values() if isinstance(option, Mapping) else [option]
    for rate in () if option is None or is_auto(option) else rates:
        if not isinstance(rate, Real) or isinstance(rate, bool) or not math.isfinite(rate):
            raise XdaError(
                "lapse_rate is the fall of a variable in a kilometre of height, such as 6.5, or "
                f"one for each variable; got {option!r}."
            )


def reducible(table: Observations, H: ObservationOperator, background: StateSpace) -> list[str]:
    """The observed variables without levels that have terrain under them, and stations' heights."""
    grounds = {
        str(each.layout.name): terrain.terrain_under(background, each.layout)
        for each in H.direct
        if background.is_flat(each.layout)
    }
    return [name for name, own in grounds.items() if own and height_column(table, own.name)]


def with_lapse_rate(
    H: ObservationOperator, table: Observations, background: StateSpace, option: LapseRate
) -> ObservationOperator:
    """H under this value of the option, whatever value it had before."""
    if option is None and not any(isinstance(each, Reduced) for each in H.parts):
        return H
    rates, parts = _rates(option, table, H, background), list(H.parts)
    for number, part in enumerate(parts):
        if type(part) not in (Interpolation, Reduced):
            continue
        assert isinstance(part, Interpolation)
        layout, parts[number] = part.layout, Interpolation(part.stencil, part.layout)
        if (name := str(layout.name)) in rates:
            ground = terrain.terrain_under(background, layout)
            heights = ground and station_heights(table, ground.name)
            assert ground is not None and heights is not None
            is_pressure = _kind(background, name) == "pressure"
            air = terrain.air_temperature_beside(background, layout) if is_pressure else None
            own = ground, heights, rates[name], is_pressure, air
            parts[number] = Reduced(part.stencil, layout, *own)
    return replace(H, parts=parts)


def _kind(background: StateSpace, name: str) -> str | None:
    return terrain.surface_kind(name, background.dataset.variables[name].attrs)


def _rates(
    option: LapseRate, table: Observations, H: ObservationOperator, background: StateSpace
) -> Mapping[str, float]:
    """By variable. One number is for air temperature, or else for all that is not pressure."""
    if option is None or is_auto(option) or not H.direct:
        return {}
    able, observed = reducible(table, H, background), [each.layout.name for each in H.direct]
    if isinstance(option, Mapping):
        for name in (name for name in option if name not in background.layouts):
            known = background.layouts
            raise XdaError(
                f"lapse_rate names an unknown variable {name!r}. {suggestion(name, known)}"
            )
        rates = {name: float(rate) for name, rate in option.items() if name in observed}
        lacking = [name for name in rates if name not in able]
    else:
        kinds = {name: _kind(background, name) for name in able}
        wanted = "temperature" if "temperature" in kinds.values() else None
        rates = {name: terrain.PRESSURE_LAPSE for name in able if kinds[name] == "pressure"}
        others = (name for name in able if name not in rates and wanted in (None, kinds[name]))
        rates |= dict.fromkeys(others, float(option))
        lacking = [] if able else list(map(str, dict.fromkeys(observed)))
    if lacking:
        raise XdaError(
            f"lapse_rate cannot move {listing(lacking)} to the stations' heights. That takes a "
            "variable without levels, terrain on its grid (a variable with the standard_name "
            "'surface_altitude'), and a column 'elevation' in the table."
        )
    return rates
