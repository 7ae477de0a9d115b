"""Quality control. Every check sees only the observations that the ones before it left."""

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from xda import lengths
from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError, suggestion
from xda.grids.space import EARTH_RADIUS, Space
from xda.kernels.search import nearest_points
from xda.observations.innovations import Innovations
from xda.observations.status import Status

Checks: TypeAlias = bool | str | Sequence[str | Mapping[str, Any]] | Mapping[str, Any] | None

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
                asked[name] = _DEFAULTS[name] if setting in (True, None) else _valid(name, setting)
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
class Control:
    checks: Mapping[str, Any]
    space: Space
    limits: Mapping[str, tuple[float, float]]  # by variable, for the range check
    identity: Integers  # for each table row; equal for the same position, level and time
    stated: Floats  # each table row's value, before any transform

    def __call__(self, found: Innovations, status: Integers) -> Innovations:
        """Record each verdict in the table's `status`, and return what is left to use."""
        rejecting: dict[str, tuple[Callable[[Innovations, Any], Booleans], Status]] = {
            "range": (self._out_of_range, Status.OUT_OF_RANGE),
            "duplicates": (self._repeated, Status.DUPLICATE),
            "background": (_far_from_background, Status.BACKGROUND_CHECK),
            "buddy": (self._far_from_buddies, Status.BUDDY_CHECK),
            "thin": (self._crowded, Status.THINNED),
        }
        for name, setting in self.checks.items():
            if not len(found):
                break
            if name == "soften":
                found = _soften(found, setting, status)
            elif name == "superob":
                found = self._merge(found, setting, status)
            else:
                check, reason = rejecting[name]
                bad = check(found, setting)
                status[found.row[bad]] = reason
                found = found.take(np.flatnonzero(~bad))
        return found

    def _out_of_range(self, found: Innovations, _: object) -> Booleans:
        low, high = np.array([self.limits.get(name, (-np.inf, np.inf)) for name in found.names]).T
        value = self.stated[found.row]
        return (value < low[found.variable]) | (value > high[found.variable])  # type: ignore[no-any-return]

    def _repeated(self, found: Innovations, _: object) -> Booleans:
        return ~_first_of_each(label(found.variable, self.identity[found.row]))

    def _far_from_buddies(self, found: Innovations, sigmas: float) -> Booleans:
        """Against the median departure of the nearest others on the same level and time."""
        bad, departure, error = np.zeros(len(found), bool), found.departure, _own_error(found)
        for group in _groups(label(found.variable, found.slot, found.layer)):
            if len(group) <= 3:
                continue
            count = min(_BUDDIES, len(group) - 1)
            buddies = departure[group][nearest_points(found.points[group], count, self.space.wrap)]
            middle = np.median(buddies, axis=1)
            miss = departure[group] - middle
            # Allow what is usual in the network, and more where the buddies disagree.
            scatter = np.maximum(_robust_spread(miss), _robust_spread(buddies - middle[:, None]))
            bad[group] = np.abs(miss) > sigmas * np.maximum(scatter, error[group])
        return bad

    def _crowded(self, found: Innovations, size: lengths.Length | None) -> Booleans:
        """All but the most accurate in each box."""
        order = np.argsort(_own_error(found), kind="stable")
        kept = np.zeros(len(found), bool)
        kept[order] = _first_of_each(self._boxes(found, size)[order])
        return ~kept

    def _merge(
        self, found: Innovations, size: lengths.Length | None, status: Integers
    ) -> Innovations:
        """The first in each box becomes the mean of all, weighted by 1 / error²."""
        box = self._boxes(found, size)
        first = _first_of_each(box)
        status[found.row[~first]] = Status.SUPEROBBED
        weight = np.where(found.error > 0, found.error, 1.0) ** -2.0
        total = np.bincount(box, weight)

        def mean(values: Floats) -> Floats:
            sums = np.zeros((len(total), *values.shape[1:]))
            np.add.at(sums, box, (values.T * (weight / total[box])).T)
            return sums

        kept, points = found.take(np.flatnonzero(first)), mean(found.points)
        if self.space.on_earth:
            points *= EARTH_RADIUS / np.linalg.norm(points, axis=1, keepdims=True)
        return replace(
            kept,
            points=kept.points if any(self.space.period) else points,
            value=mean(found.value),
            error=np.where(kept.error > 0, total**-0.5, kept.error),
            background=mean(found.background),
            static=None if found.static is None else mean(found.static),
            extras={
                key: kept.extras[key] if ":" in key else mean(each)
                for key, each in found.extras.items()
            },
        )

    def _boxes(self, found: Innovations, size: lengths.Length | None) -> Integers:
        """Labels of boxes so wide, or with no size of the nearest grid node."""
        common = found.variable, found.slot, found.layer
        if size is None:
            return label(*common, found.cell)
        width = lengths.horizontal(size, "The box of qc", self.space.has_length_units)
        if not self.space.on_earth:
            return label(*common, *np.floor(found.points.T / width))
        x, y, z = found.points.T
        band = np.floor(np.arctan2(z, np.hypot(x, y)) * EARTH_RADIUS / width)
        ring = EARTH_RADIUS * np.abs(np.cos((band + 0.5) * width / EARTH_RADIUS))
        return label(*common, band, np.floor(np.arctan2(y, x) % (2 * np.pi) * ring / width))


def label(*columns: Array) -> Integers:
    """Number the distinct rows in the order in which they first appear."""
    labels = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        labels = pd.factorize(labels * len(distinct) + codes)[0]
    return labels


def _first_of_each(labels: Integers) -> Booleans:
    return ~pd.Index(labels).duplicated()


def _groups(labels: Integers) -> Iterator[Integers]:
    order = np.argsort(labels, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _robust_spread(differences: Floats) -> Floats:
    """The standard deviation of a Gaussian with this median absolute value."""
    return 1.4826 * np.median(np.abs(differences), axis=-1)  # type: ignore[no-any-return]


def _own_error(found: Innovations) -> Floats:
    return np.where(found.error > 0, found.error, 0.0)


def _background_variance(found: Innovations) -> Floats:
    """The method's if it has one. Otherwise what the departures show beyond their errors."""
    if found.states_variance:
        return found.variance
    variance, departure = np.zeros(len(found)), found.departure
    for group in _groups(found.variable):
        variance[group] = _robust_spread(departure[group]) ** 2
    return np.maximum(variance - _own_error(found) ** 2, 0)


def _far_from_background(found: Innovations, sigmas: float) -> Booleans:
    variance = _background_variance(found) + _own_error(found) ** 2
    return (found.departure**2 > sigmas**2 * variance) & (variance > 0)


def _soften(found: Innovations, sigmas: float, status: Integers) -> Innovations:
    """Raise an outlier's error until its departure is just `sigmas` combined errors."""
    needed = (found.departure / sigmas) ** 2 - _background_variance(found)
    outlier = needed > found.error**2
    status[found.row[outlier]] = Status.SOFTENED
    return replace(found, error=np.where(outlier, np.sqrt(np.abs(needed)), found.error))
