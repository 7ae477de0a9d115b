"""Everything about an analysis that coordinates and options decide. Mistakes are found here."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xda.analysis.placement import Placement, place
from xda.analysis.screening import Case, Screening, rows_by_case
from xda.analysis.targets import find_targets, resolve_field
from xda.arrays import Integers
from xda.errors import XdaError, listing, suggestion, warn
from xda.grids.background import Background, Layout
from xda.methods import Method
from xda.observations import plausibility
from xda.observations.innovations import Innovations
from xda.observations.matching import Matched, check_errors, expected_by, match
from xda.observations.quality import chosen_checks, label
from xda.observations.readers import Source, collect_observations
from xda.observations.schedule import EVERY_TIME
from xda.observations.status import Status, flag, is_used


@dataclass(frozen=True)
class Plan:
    method: Method
    background: Background
    matched: Matched
    placement: Placement
    targets: list[Layout]

    @property
    def shape(self) -> tuple[int, int]:
        """Of H(x)."""
        return len(self.matched.value), self.background.members

    def is_separate(self, layout: Layout) -> bool:
        """Whether each of the variable's times is an analysis of its own."""
        several = layout.time is not None and self.background.dataset.sizes[layout.time] > 1
        return several and self.method.times == "separate"

    def cases_of(self, layout: Layout) -> list[Case]:
        """One for each of the variable's times, or one for all."""
        name = None if self.method._ensemble else str(layout.name)
        if not self.is_separate(layout):
            return [Case(EVERY_TIME, name)]
        return [Case(slot, name) for slot in range(self.background.dataset.sizes[layout.time])]

    @cached_property
    def cases(self) -> tuple[Case, ...]:
        return tuple(dict.fromkeys(case for each in self.targets for case in self.cases_of(each)))

    @cached_property
    def fields(self) -> Mapping[Hashable, Mapping[str, xr.Variable]]:
        """For each target, the method's options that may vary over it."""
        return {
            layout.name: {
                option: resolve_field(option, value, self.background, layout)
                for option, value in self.method._fields().items()
            }
            for layout in self.targets
        }

    @cached_property
    def screening(self) -> Screening:
        matched, placement, count = self.matched, self.placement, len(self.matched.value)
        zeros: Integers = np.zeros(count, np.int64)
        cell = layer = identity = zeros
        if chosen_checks(self.method.qc):
            cell, layer = placement.nearest()
            keys = ("time", "pressure", "depth", "height", "level")
            columns = [column for key in keys if (column := matched.column(key)) is not None]
            identity = label(*np.round(placement.points, 9).T, *columns)
        table = Innovations(
            row=np.arange(count),
            variable=matched.variable,
            slot=placement.schedule.slot,
            cell=cell,
            layer=layer,
            points=placement.points,
            value=matched.value,
            error=matched.error,
            background=np.empty((count, 0)),
            extras={},
            names=matched.names,
        )
        variables, operators = self.background.dataset.variables, self.method.operators or ()
        observed = [name for name in matched.names if name in variables and name not in operators]
        attributes = {name: variables[name].attrs for name in observed}
        return Screening(table, placement.status, self.background.space, identity, attributes)

    def check(self) -> None:
        """What needs all of the method's options to be known."""
        found = self.screening.table.take(np.flatnonzero(is_used(self.placement.status)))
        largest = max((len(rows) for _, rows in rows_by_case(found, self.cases)), default=0)
        self.method._check(largest, self.background.space)
        self.fields  # noqa: B018  (resolving them checks them)


def read(obs: Source, background: Background, method: Method | None, operators: object) -> Matched:
    names = list(operators) if isinstance(operators, Mapping) else []
    table = collect_observations(obs, expected_by(background, names))
    return match(table, background, names, method.obs_error if method else None)


def make_plan(background: Background, obs: Source, method: Method) -> Plan:
    matched = read(obs, background, method, method.operators)
    _check_ranges(method, background)
    targets = find_targets(method, background, matched)
    placement = place(matched, background, method.operators or {}, method.window)
    if not method._ensemble:
        updated = [str(layout.name) for layout in targets]
        idle = ~np.isin(matched.names, updated)[matched.variable]
        flag(placement.status, idle, Status.VARIABLE_NOT_UPDATED)
    elif fixed := _observed_without_members(background, matched, method):
        warn(
            f"{listing(fixed)} is observed but has no members, so its observations can change "
            f"nothing. Give it the dimension {background.member!r}, or use method='oi'."
        )
    if method._needs_errors:
        check_errors(matched, is_used(placement.status))
    if not len(matched.value):
        warn("The table has no observations, so there is nothing to assimilate.")
    plausibility.report_dropped(placement.status)
    return Plan(method, background, matched, placement, targets)


def _observed_without_members(
    background: Background, matched: Matched, method: Method
) -> list[str]:
    direct = [name for name in matched.names if name not in (method.operators or ())]
    layouts = background.layouts
    return [name for name in direct if name in layouts and layouts[name].member is None]


def _check_ranges(method: Method, background: Background) -> None:
    known = [*background.layouts, *(method.operators or ())]
    for name in chosen_checks(method.qc).get("range", ()):
        if name not in known:
            raise XdaError(
                f"qc 'range' names an unknown variable {name!r}. {suggestion(name, known)}"
            )
