"""An ensemble's localization: horizontal, vertical, in time and between variables.

Where its correlations sink into noise gives the best reach for a lone observation. Among many, a
shorter one is better, since the members cannot fit them all. How much shorter is found by
experiment, one option after the other.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from xda.arrays import Floats
from xda.covariance.localization import SEPARATIONS, vertical_unit
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.dense import one_blas_thread
from xda.kernels.distance import distances
from xda.methods.families import AnalysisMethod
from xda.methods.letkf import LETKF
from xda.observations.positions import scaled_position
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.state.fields import VerticalScale, scaled_coordinates
from xda.tuning.correlations import Samples, busiest_time, lone_reach, unit_anomalies
from xda.tuning.experiment import Experiment, pooled_sites
from xda.tuning.sampling import FEWEST, cell_size, extent
from xda.tuning.trials import STEP, minimize

LOCALIZATION_OPTIONS = ("radius", *SEPARATIONS, "influence")
_VERTICAL, _TIME = SEPARATIONS
_NO_LIMIT = 4.0  # a reach of so many times the state's extent is as good as none
_GAIN = 0.01  # in the squared error, for which a more intricate localization is worth having
_UNRELATED = 1.25  # r² against its noise, below which two variables may be kept apart
_MOST_PAIRED = 1000


def separation_units(plan: Plan, unknown: Collection[str]) -> dict[str, Any]:
    """By option, the value in whose units to measure: the given one, or else one."""
    background, units = plan.background, dict(plan.method._localization._needs.scales)
    deep = [
        each
        for each in plan.targets
        if any(background.dataset.sizes.get(own.dim, 1) > 1 for own in each.levels.values())
    ]
    if _VERTICAL in unknown and deep:
        with suppress(XdaError):  # variables on levels of unlike kinds have no common measure
            scaled_coordinates(_VERTICAL, 1.0, background, plan.targets)
            by_column = VerticalScale.of(_VERTICAL, 1.0, background).reference.by_column
            units |= {} if by_column and getattr(plan.method, "stride", 1) > 1 else {_VERTICAL: 1.0}
    if _TIME in unknown and (unit := time_unit(plan)) is not None:
        units[_TIME] = unit
    return units


def time_unit(plan: Plan) -> Any:
    """In which to estimate a reach in time, if several times are analysed together."""
    times = plan.background.times
    if (
        times is None
        or times.size < 2
        or plan.method.times != "joint"
        or not np.isfinite(plan.observations.elapsed).any()
    ):
        return None
    return "1 h" if times.has_dates else 1.0


def in_unit(number: float, unit: Any) -> Any:
    return f"{number:.3g} h" if isinstance(unit, str) else number


def longest_radius(method: AnalysisMethod, space: Space) -> float:
    """A taper on covariances is positive definite only within half a period."""
    return (
        0.497 * float(space.wrap.min()) if method._solves_at_once else math.inf
    )  # with room for rounding


def ensemble_localization(
    plan: Plan, found: Observations, samples: Samples, unknown: Collection[str]
) -> dict[str, Any]:
    """A value for each of the unknown options; None where no limit is called for."""
    search = _Search(plan, found, samples, unknown)
    if len(search.found) >= FEWEST and search.sites.predicted.shape[1] >= 5 and len(search.sites):
        search.run()
    return {option: search.option(option) for option in LOCALIZATION_OPTIONS if option in unknown}


def expected_ratio(plan: Plan, found: Observations, samples: Samples) -> float:
    """The squared error that the plan's own localization would leave, over the background's."""
    search = _Search(plan, found, samples, ())
    if not len(search.found) or search.sites.predicted.shape[1] < 5 or not len(search.sites):
        return 0.0
    search.set_up()
    return float(
        search.errors({}).sum() / search.experiment.errors(None, lambda table, _: table).sum()
    )


class _Search:
    """`values` holds the best so far of the options to be found, with reaches as numbers."""

    def __init__(
        self, plan: Plan, found: Observations, samples: Samples, unknown: Collection[str]
    ) -> None:
        self.plan, self.samples, self.unknown, self.given = (
            plan,
            samples,
            unknown,
            plan.method._localization,
        )
        self.sites = pooled_sites(samples.columns or samples.across)
        found = found.where((found.slot == busiest_time(plan)) | (plan.method.times == "joint"))
        self.found = found.assign(
            **{
                key: positions(key, unit, plan)[found.row]
                for key, unit in samples.units.items()
                if key in unknown
            }
        )
        self.limits: dict[str, tuple[float, float]] = {}
        self.values: dict[str, Any] = {}
        self.places: dict[str, float] = {}  # in the vertical, of variables that state none
        if "radius" in unknown:
            self._start_radius()
        for option in (each for each in samples.units if each in unknown):
            self._start_reach(option)
        self.first = dict(self.values)

    def _start_radius(self) -> None:
        longest, cell = (
            longest_radius(self.plan.method, self.found.space),
            cell_size(self.plan.observations, self.plan.operator),
        )
        # If no two points have any spread, the radius matters little.
        lone = (
            lone_reach(self.samples.across)
            or 2 * extent(np.vstack([each.points for each in self.samples.across]))
            or 1.0
        )
        self.values["radius"] = lone = min(lone, longest)
        self.limits["radius"] = min(max(2 * cell, lone / 50), lone), min(2 * lone, longest)

    def _start_reach(self, option: str) -> None:
        known = self.sites[option][np.isfinite(self.sites[option])]
        if not len(known) or not (span := float(np.ptp(known))):
            return
        lone = lone_reach(self.samples.columns, option) if option == _VERTICAL else span
        self.values[option] = lone = lone or span
        self.limits[option] = lone / 4, _NO_LIMIT * span

    def set_up(self) -> None:
        radius = self.values.get("radius") or self.given._reach(self.found.space)
        heights, depth = self._placed(self.values, self.found, False).columns.get(_VERTICAL), 1.0
        if heights is not None:
            some = heights[:: 1 + len(heights) // 200]
            depth = float(np.mean(~(np.abs(some[:, None] - some) > 0.5)))
        self.experiment = Experiment.of(
            self.found, self.sites, radius, depth, self.plan.method.seed
        )

    def run(self) -> None:
        self.set_up()
        for again in range(3):  # a much shorter radius than expected deserves less thinning
            expected = self.values.get("radius")
            if expected and not again:
                self.values["radius"] = expected / STEP
            if not again and self._is_intricate:
                self._keep_apart()
            for option in self.limits:
                self._minimize(option)
            if not (
                expected
                and self.experiment.is_thinned
                and self.values["radius"] < expected / STEP**2
            ):
                break
            self.values["radius"] *= STEP
            self.set_up()
            self.values["radius"] /= STEP
        if self._is_intricate:
            self._by_variable()
        for option in (each for each in SEPARATIONS if isinstance(self.values.get(each), float)):
            if self.values[option] > self.limits[option][1] / 1.01:
                self.values[option] = None

    @property
    def _is_intricate(self) -> bool:
        """Whether options may differ by variable, which a taper on a covariance does not bear."""
        return not self.plan.method._solves_at_once

    # The cost of a choice

    def errors(self, changes: Mapping[str, Any]) -> Floats:
        values = self.values | dict(changes)
        given = {name: getattr(self.given, name) for name in (*LOCALIZATION_OPTIONS, "taper")}
        return self.experiment.errors(LETKF(**given | values), partial(self._placed, values))

    def _placed(
        self, values: Mapping[str, Any], table: Observations, is_site: bool
    ) -> Observations:
        columns = {}
        for option in (each for each in SEPARATIONS if values.get(each) is not None):
            at = table[option]
            if option == _VERTICAL and self.places and not is_site:
                stated = table.for_each_row(self.places, np.nan)
                at = np.where(np.isnan(stated), at, stated)
            columns[option] = at / (vertical_unit(values[option]) or 1.0)
        return table.assign(**columns)

    def _minimize(self, option: str) -> None:
        def cost(trial: float) -> float:
            return (
                math.log(self.errors({option: trial}).sum() + 1e-300)
                + 0.003 * math.log(trial / self.first[option]) ** 2
            )

        self.values[option] = float(
            minimize(cost, [self.values[option], self.values[option] / STEP], self.limits[option])
        )

    # What differs by variable

    def _signal(self, name: str) -> tuple[Observations, Floats, Floats]:
        """Some sites, each with Σ weight and Σ weight × r² / noise over near observations."""
        own = self.found.take(self.found.rows_of(name))
        own, sites = (
            each.take(np.arange(0, len(each), 1 + len(each) // _MOST_PAIRED))
            for each in (own, self.sites)
        )
        radius = self.values.get("radius") or self.given._reach(own.space)
        weights = (
            np.maximum(1 - distances(sites.points, own.points, own.space.wrap) / radius, 0) ** 6
        )
        if reach := vertical_unit(self.values.get(_VERTICAL)):
            apart = np.nan_to_num(np.abs(sites[_VERTICAL][:, None] - own[_VERTICAL]))
            weights *= np.maximum(1 - apart / reach, 0) ** 6
        with one_blas_thread():
            squared = (
                unit_anomalies(sites.predicted) @ np.nan_to_num(unit_anomalies(own.ensemble)).T
            ) ** 2
        return (
            sites,
            weights.sum(axis=1),
            (weights * squared).sum(axis=1) * (own.ensemble.shape[1] - 1),
        )

    def _keep_apart(self) -> None:
        """Variables whose correlations are noise, where that spares the updated one."""
        if "influence" not in self.unknown or len(self.sites.names) < 2:
            return
        barred = {}
        for name, _ in self.found.by_variable():
            sites, weight, signal = self._signal(name)
            sums = [
                np.bincount(sites.variable, each, len(sites.names)) for each in (weight, signal)
            ]
            read = self._read_by(name)
            barred[name] = {
                own
                for own, is_noise in zip(sites.names, sums[1] < _UNRELATED * sums[0], strict=True)
                if is_noise and own not in read
            }
        if any(barred.values()):
            better = self.errors({"influence": self._influence(barred)}) < (
                1 - 2 * _GAIN
            ) * self.errors({})
            spared = {
                name for name, is_better in zip(self.sites.names, better, strict=True) if is_better
            }
            self.values["influence"] = self._influence(
                {name: own & spared for name, own in barred.items()}
            )

    def _read_by(self, name: str) -> set[Hashable]:
        return {name, *read_by_variable(self.plan).get(name, ())}

    def _influence(self, barred: Mapping[str, set[str]]) -> dict[str, list[str]] | None:
        operators = self.plan.method.operators or ()
        every = dict.fromkeys(
            [
                *map(str, self.plan.updated),
                *(name for name in self.found.names if name in operators),
            ]
        )
        return {
            name: [each for each in every if each not in own] for name, own in barred.items() if own
        } or None

    def _by_variable(self) -> None:
        if isinstance(self.values.get(_VERTICAL), float):
            self._vertical_by_variable()
        reaches = {each.names[0]: lone_reach([each]) for each in self.samples.across}
        if "radius" in self.values and len(reaches) > 1 and all(reaches.values()):
            ratios = {name: (own or 0) / self.first["radius"] for name, own in reaches.items()}
            if max(ratios.values()) > 1.3 * min(ratios.values()):
                radius = self.values["radius"]
                self._try(
                    "radius", [{name: radius * ratios.get(name, 1.0) for name in self.found.names}]
                )

    def _try(self, option: str, candidates: Sequence[Any]) -> bool:
        costs = [self.errors({option: each}).sum() for each in candidates]
        if is_better := bool(min(costs) < (1 - _GAIN) * self.errors({}).sum()):
            self.values[option] = candidates[int(np.argmin(costs))]
        return is_better

    def _vertical_by_variable(self) -> None:
        """What is observed at the surface or over a column has a reach of its own."""
        layouts, common = self.plan.background.layouts, self.values[_VERTICAL]
        for name, rows in list(self.found.by_variable()):
            if (
                name in layouts
                and layouts[name].has_levels
                and np.isfinite(self.found[_VERTICAL][rows]).any()
            ):
                continue
            reaches = self.values[_VERTICAL]
            reaches = (
                reaches if isinstance(reaches, dict) else dict.fromkeys(self.found.names, common)
            )
            if np.isfinite(self.found[_VERTICAL][rows]).any():
                self._try(
                    _VERTICAL, [reaches | {name: each} for each in (common / 2, 2.5 * common, None)]
                )
                continue
            self.values[_VERTICAL], earlier = reaches | {name: None}, self.values[_VERTICAL]
            self.places[name] = self._centre(name)
            if not self._try(
                _VERTICAL, [reaches | {name: each} for each in (common, 2.5 * common)]
            ):
                self.values[_VERTICAL] = earlier
                del self.places[name]

    def _centre(self, name: str) -> float:
        """Of the height at which the members' values go with these observations."""
        sites, weight, signal = self._signal(name)
        known = np.flatnonzero(np.isfinite(sites[_VERTICAL]))
        bands = np.array_split(
            known[np.argsort(sites[_VERTICAL][known], kind="stable")], min(16, len(known))
        )
        height = np.array([sites[_VERTICAL][each].mean() for each in bands])
        excess = np.array(
            [max(signal[each].sum() / (weight[each].sum() or 1) - 1, 0) for each in bands]
        )
        return float(np.average(height, weights=excess**4 + 1e-12))

    def option(self, name: str) -> Any:
        """As a user would give it."""
        value = self.values.get(name)
        if name == _TIME and value is not None:
            return in_unit(value, self.samples.units[name])
        if name == _VERTICAL and self.places and isinstance(value, dict):
            scale = VerticalScale.of(name, 1.0, self.plan.background)
            return value | {
                key: [scale.position(at), value[key]] for key, at in self.places.items()
            }
        return value


def positions(option: str, unit: Any, plan: Plan) -> Floats:
    """Of all observations, along this option's coordinate. Some may have none."""
    return scaled_position(
        option, unit, plan.observations, plan.background, quiet=plan.observations.names
    )


def read_by_variable(plan: Plan) -> dict[str, list[Hashable]]:
    """By observed quantity, the variables that H reads for it."""
    table, read = plan.observations, defaultdict[str, list[Hashable]](list)
    for part in (each for each in plan.operator.parts if len(each.rows)):
        read[table.names[table.variable[part.rows[0]]]] += [
            each.layout.name for each in part.inputs
        ]
    return dict(read)
