"""Quality control. Every check sees only the observations that the ones before it left."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xda import lengths, units
from xda.arrays import Booleans, Floats, Integers
from xda.errors import XdaError, suggestion
from xda.grids.space import EARTH_RADIUS
from xda.kernels.search import nearest_points
from xda.kernels.tiles import spatial_order
from xda.observations.intermittence import wet_spread
from xda.observations.table import Observations, Status, label
from xda.state.catalogue import text

# The background's variance at the observations, or None if nothing states one.
type Variance = Callable[[Observations], Floats | None]
type Checks = bool | str | Sequence[str | Mapping[str, Any]] | Mapping[str, Any] | None
# In the order in which they run, each with its default setting.
_DEFAULTS: dict[str, Any] = {
    "range": {},
    "duplicates": None,
    "background": 5.0,
    "buddy": 4.0,
    "soften": 2.0,
    "thin": None,
    "superob": None,
}
_STANDARD = ("range", "duplicates", "background", "buddy")
_SPELLINGS = {"duplicate": "duplicates", "softening": "soften", "thinning": "thin"} | dict.fromkeys(
    ("superobs", "superobbing", "superobservations"), "superob"
)
_BUDDIES = 8
# A word of the standard name, or nothing for any quantity in such units; the first match holds.
_POSSIBLE = (
    ("sea_water", "K", 268.0, 318.0),
    ("sea_surface", "K", 268.0, 318.0),
    ("air_temperature", "K", 150.0, 340.0),
    ("", "K", -math.inf, math.inf),
    ("wind_speed", "m/s", 0.0, 200.0),
    ("wind", "m/s", -200.0, 200.0),
    ("mean_sea_level", "Pa", 85_000.0, 110_000.0),
    ("air_pressure", "Pa", 0.0, 115_000.0),
    ("wave_significant_height", "m", 0.0, 40.0),
    ("relative_humidity", "%", 0.0, 110.0),
    ("specific_humidity", "1", 0.0, 0.06),
    ("area_fraction", "1", 0.0, 1.0),
    ("salinity", "psu", 0.0, 50.0),
    ("precipitation", "", 0.0, math.inf),
)


def chosen_checks(qc: Checks) -> dict[str, Any]:
    """Each check that was asked for, with its setting."""
    asked: dict[str, Any] = {}
    items = _STANDARD if qc is True else [qc] if isinstance(qc, str | Mapping) else qc or ()
    if not isinstance(items, Sequence):
        raise XdaError(f"qc must be True or a list of checks such as ['background']; got {qc!r}.")
    for item in items:
        for key, setting in (item if isinstance(item, Mapping) else {item: True}).items():
            name = _SPELLINGS.get(key, key)
            if name not in _DEFAULTS:
                raise XdaError(f"There is no check {key!r}. {suggestion(key, _DEFAULTS)}")
            if setting is not False:
                is_plain = setting is None or setting is True or setting is np.True_
                asked[name] = (
                    _DEFAULTS[name]
                    if is_plain or (setting == 1 and name in ("range", "duplicates"))
                    else _valid(name, setting)
                )
    return {name: asked[name] for name in _DEFAULTS if name in asked}


def _valid(name: str, setting: Any) -> Any:
    if name in ("thin", "superob"):
        lengths.horizontal(setting, f"The box of qc {name!r}")
    elif name == "range":
        if not isinstance(setting, Mapping):
            raise XdaError(
                "qc 'range' takes limits by variable, as in {'range': {'t': (200, 330)}}."
            )
    elif name == "duplicates" or not isinstance(setting, numbers.Real) or not float(setting) > 0:
        takes = "True" if name == "duplicates" else "a positive number of standard deviations"
        raise XdaError(f"qc {name!r} takes {takes}; got {setting!r}.")
    return setting


@dataclass(frozen=True)
class QualityControl:
    checks: Mapping[str, Any]
    variance: Variance
    limits: Mapping[str, tuple[float, float]]  # by variable, for the range check
    stated: Floats  # each row's value, before any transform

    def __call__(self, found: Observations, status: Integers) -> Observations:
        """Record each verdict in the whole table's `status`, and return what is left to use."""
        rejecting: dict[str, tuple[Callable[[Observations, Any], Booleans], Status]] = {
            "range": (self._out_of_range, Status.OUT_OF_RANGE),
            "duplicates": (_repeated, Status.DUPLICATE),
            "background": (self._far_from_background, Status.BACKGROUND_CHECK),
            "buddy": (_far_from_buddies, Status.BUDDY_CHECK),
            "thin": (_crowded, Status.THINNED),
        }
        for name, setting in self.checks.items():
            if not len(found):
                break
            if name == "soften":
                found = self._soften(found, setting, status)
            elif name == "superob":
                found = _merge(found, setting, status)
            else:
                check, reason = rejecting[name]
                bad = check(found, setting)
                status[found.row[bad]] = reason
                found = found.where(~bad)
        return found

    def _out_of_range(self, found: Observations, _: object) -> Booleans:
        low, high = np.array([self.limits.get(name, (-np.inf, np.inf)) for name in found.names]).T
        value = self.stated[found.row]
        return (value < low[found.variable]) | (value > high[found.variable])  # type: ignore[no-any-return]

    def _background_variance(self, found: Observations) -> Floats:
        """The method's if it has one. Otherwise what the departures show beyond their errors."""
        if (variance := self.variance(found)) is not None:
            return variance
        variance, departure = np.zeros(len(found)), found.departure
        for _, rows in found.by_variable():
            variance[rows] = _robust_spread(departure[rows]) ** 2
        return np.maximum(variance - _own_error(found) ** 2, 0)

    def _far_from_background(self, found: Observations, sigmas: float) -> Booleans:
        variance = self._background_variance(found) + _own_error(found) ** 2
        variance = np.maximum(variance, _showers(found) ** 2)
        return (found.departure**2 > sigmas**2 * variance) & (variance > 0)

    def _soften(self, found: Observations, sigmas: float, status: Integers) -> Observations:
        """Raise an outlier's error until its departure is just `sigmas` combined errors."""
        variance = np.maximum(self._background_variance(found), _showers(found) ** 2)
        needed = (found.departure / sigmas) ** 2 - variance
        outlier = needed > found.error**2
        status[found.row[outlier]] = Status.SOFTENED
        return found.assign(error=np.where(outlier, np.sqrt(np.abs(needed)), found.error))


def sites(table: Observations) -> Integers:
    """The same number for the same variable at one position, level and time."""
    stated = (table.reported(key) for key in ("time", "pressure", "depth", "height", "level"))
    return label(
        table.variable, *np.round(table.points, 9).T, *(each for each in stated if each is not None)
    )


def _repeated(found: Observations, _: object) -> Booleans:
    return ~_first_of_each(found["site"])


def _far_from_buddies(found: Observations, sigmas: float) -> Booleans:
    """Against the median departure of the nearest others on the same level and time."""
    bad, departure, error = np.zeros(len(found), bool), found.departure, _own_error(found)
    error = np.maximum(error, _showers(found))
    for group in groups_by(label(found.variable, found.slot, found.layer)):
        if len(group) <= 3:
            continue
        count = min(_BUDDIES, len(group) - 1)
        buddies = departure[group][nearest_points(found.points[group], count, found.space.wrap)]
        middle = np.median(buddies, axis=1)
        miss = departure[group] - middle
        # Allow what is usual in the network, and more where the buddies disagree.
        scatter = np.maximum(_robust_spread(miss), _robust_spread(buddies - middle[:, None]))
        bad[group] = np.abs(miss) > sigmas * np.maximum(scatter, error[group])
    return bad


def _crowded(found: Observations, size: lengths.Length | None) -> Booleans:
    """All but the most accurate in each box."""
    order = np.argsort(_own_error(found), kind="stable")
    kept = np.zeros(len(found), bool)
    kept[order] = _first_of_each(_boxes(found, size)[order])
    return ~kept


class Averaging(NamedTuple):
    """How superobservations are made from the rows of the whole table."""

    box: Integers
    row: Integers
    share: Floats


def _merge(found: Observations, size: lengths.Length | None, status: Integers) -> Observations:
    """The first in each box becomes the mean of all, weighted by 1 / error²."""
    box = _boxes(found, size)
    first = _first_of_each(box)
    status[found.row[~first]] = Status.SUPEROBBED
    weight = np.where(found.error > 0, found.error, 1.0) ** -2.0
    total = np.bincount(box, weight)
    share = weight / total[box]

    def mean(values: Floats) -> Floats:
        sums = np.zeros((len(total), *values.shape[1:]))
        np.add.at(sums, box, (values.T * share).T)
        return sums

    kept, columns = found.where(first), found.columns.items()
    means = {
        name: mean(each) for name, each in columns if each.dtype.kind == "f" and ":" not in name
    }
    if found.space.on_earth:
        means["points"] *= EARTH_RADIUS / np.linalg.norm(means["points"], axis=1, keepdims=True)
    elif any(found.space.period):
        means["points"] = kept.points
    means["error"] = np.where(kept.error > 0, total**-0.5, kept.error)
    return kept.assign(**means).sharing(averaging=Averaging(box, found.row, share))


def _boxes(found: Observations, size: lengths.Length | None) -> Integers:
    """Labels of boxes so wide, or with no size of the nearest grid node."""
    common = found.variable, found.slot, found.layer
    if size is None:
        return label(*common, found.cell)
    width = lengths.horizontal(size, "The box of qc", found.space.has_length_units)
    if not found.space.on_earth:
        return label(*common, *np.floor(found.points.T / width))
    x, y, z = found.points.T
    band = np.floor(np.arctan2(z, np.hypot(x, y)) * EARTH_RADIUS / width)
    ring = EARTH_RADIUS * np.abs(np.cos((band + 0.5) * width / EARTH_RADIUS))
    return label(*common, band, np.floor(np.arctan2(y, x) % (2 * np.pi) * ring / width))


def sections(table: Observations, size: int, checks: Mapping[str, Any]) -> Integers:
    """Labels of compact regions with about so many rows. Those of a superobservation share one."""
    rows, labels = np.flatnonzero(table.used), np.empty(len(table), np.int32)
    order = np.append(rows[spatial_order(table.points[rows], size)], np.flatnonzero(~table.used))
    labels[order] = np.arange(len(table)) // size
    if "superob" in checks and len(rows):
        box = _boxes(table.only("slot", "layer", "cell").take(rows), checks["superob"])
        labels[rows] = labels[rows[_first_of_each(box)]][box]
    return labels


def _first_of_each(labels: Integers) -> Booleans:
    return ~pd.Index(labels).duplicated()


def groups_by(labels: Integers) -> Iterator[Integers]:
    order = np.argsort(labels, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _robust_spread(differences: Floats) -> Floats:
    """The standard deviation of a Gaussian with this median absolute value."""
    return 1.4826 * np.median(np.abs(differences), axis=-1)  # type: ignore[no-any-return]


def _showers(found: Observations) -> Floats:
    """For rain and its like, the spread that is usual where it is wet; else zero."""
    spread, departure = np.zeros(len(found)), found.departure
    for _, rows in found.by_variable():
        spread[rows] = wet_spread(found.value[rows], departure[rows])
    return spread


def _own_error(found: Observations) -> Floats:
    return np.where(found.error > 0, found.error, 0.0)


def possible_range(attrs: Mapping[Any, Any], typical: float) -> tuple[float, float]:
    """From a variable's attributes. `typical` is its size, which tells K from a change in K."""
    standard_name, unit = text(attrs, "standard_name"), text(attrs, "units")
    if any(word in standard_name for word in ("anomaly", "tendency", "difference")):
        return -math.inf, math.inf
    for word, reference, low, high in _POSSIBLE:
        if word in standard_name and not reference:
            return low, high
        if word in standard_name and units.factor(unit, reference) is not None:
            if not word and units.convert(typical, unit, "K") > 150:
                low, high = 100.0, max(400.0, 2 * float(units.convert(typical, unit, "K")))
            ends = units.convert(np.array([low, high]), reference, unit)
            if ends[0] <= typical <= ends[1]:  # else the background itself says otherwise
                return float(ends[0]), float(ends[1])
    return -math.inf, math.inf
