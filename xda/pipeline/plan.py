"""Everything about an analysis that coordinates and options decide. Mistakes are found here."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats, Integers
from xda.errors import XdaError, listing, suggestion, warn
from xda.io import Source, collect_observations
from xda.io.request import expected_by
from xda.methods import Method
from xda.observations import plausibility
from xda.observations.innovations import Innovations
from xda.observations.matching import Matched, check_errors, match
from xda.observations.quality import chosen_checks, label
from xda.observations.schedule import EVERY_TIME
from xda.observations.status import Status, flag, is_used
from xda.pipeline import separations
from xda.pipeline.placement import Placement, place
from xda.pipeline.screening import Case, Screening, rows_by_case
from xda.pipeline.sources import Given, Interpolated
from xda.pipeline.static import Static, find_static
from xda.pipeline.targets import find_parameters, find_targets, resolve_field
from xda.state.space import Layout, StateSpace


@dataclass(frozen=True)
class Plan:
    method: Method
    background: StateSpace
    matched: Matched
    placement: Placement
    targets: list[Layout]
    parameters: list[Hashable] = field(default_factory=list)  # updated, but with no position
    static: Static | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Of H(x)."""
        return len(self.matched.value), self.background.members

    @property
    def covariance_source(self) -> StateSpace:
        """What holds the members."""
        return self.static.background if self.static else self.background

    @property
    def unknowns(self) -> list[str]:
        """The options to estimate."""
        return [*self.method._unknowns(), *["obs_error"] * bool(self.without_errors)]

    @property
    def without_errors(self) -> list[str]:
        """The observed variables whose error is to be estimated, since no row states one."""
        if "background_error" not in self.method._fields():
            return []
        matched, usable = self.matched, is_used(self.placement.status)
        stated = set(np.unique(matched.variable[~np.isnan(matched.error)]))
        return [
            matched.names[code]
            for code in np.unique(matched.variable[usable])
            if code not in stated
        ]

    def with_options(self, options: Mapping[str, Any]) -> "Plan":
        """The plan with estimates, or other values that change no position, filled in."""
        options, error = dict(options), self.matched.error
        if "obs_error" in options:
            new, given = options["obs_error"], self.method.obs_error
            new = new if isinstance(new, Mapping) else dict.fromkeys(self.matched.names, new)
            options["obs_error"] = {**(given if isinstance(given, Mapping) else {}), **new}
            by_code = np.array([new.get(name, np.nan) for name in self.matched.names], float)
            error = np.where(np.isnan(own := by_code[self.matched.variable]), error, own)
        matched = replace(self.matched, error=error)
        return replace(self, method=self.method._with(**options), matched=matched)

    def is_separate(self, layout: Layout) -> bool:
        """Whether each of the variable's times is an analysis of its own."""
        several = layout.time is not None and self.background.dataset.sizes[layout.time] > 1
        return several and self.method.times == "separate"

    def cases_of(self, layout: Layout) -> list[Case]:
        """One for each of the variable's times, or one for all."""
        name = None if self.method._joint else str(layout.name)
        if not self.is_separate(layout):
            return [Case(EVERY_TIME, name)]
        return [Case(slot, name) for slot in range(self.background.dataset.sizes[layout.time])]

    @cached_property
    def cases(self) -> tuple[Case, ...]:
        cases = [case for each in self.targets for case in self.cases_of(each)]
        return tuple(dict.fromkeys([*cases, *[Case(EVERY_TIME, None)] * bool(self.parameters)]))

    @cached_property
    def _separations(self) -> Mapping[str, separations.Separation]:
        found = {}
        for option in self.method._scales():
            asked = option, getattr(self.method, option), self.background, self.targets
            if option.startswith("time"):
                found[option] = separations.in_time(*asked, self.placement.schedule)
            else:
                found[option] = separations.in_vertical(*asked, self.matched)
        return found

    @cached_property
    def fields(self) -> Mapping[Hashable, Mapping[str, xr.Variable]]:
        """For each target its extras: the method's options that vary over it, and coordinates."""
        fields = {}
        for layout in self.targets:
            fields[layout.name] = {
                option: resolve_field(option, value, self.background, layout)
                for option, value in self.method._fields().items()
            }
            for key, separation in self._separations.items():
                if layout.name in separation.of_fields:
                    fields[layout.name][key] = separation.of_fields[layout.name]
        return fields

    def _extras(self) -> dict[str, Floats]:
        extras = {key: each.of_observations for key, each in self._separations.items()}
        for name in self.method._columns():
            if (column := self.matched.column(name)) is not None:
                numbers = column if column.dtype.kind in "iufb" else pd.factorize(column)[0]
                blank = pd.isna(column) | (column.astype(object) == "")
                extras[f"column:{name}"] = np.where(blank, np.nan, numbers)
        return extras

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
            extras=self._extras(),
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


def read(obs: Source, background: StateSpace, method: Method | None, operators: object) -> Matched:
    names = list(operators) if isinstance(operators, Mapping) else []
    expected = expected_by(background, names, method._columns() if method else ())
    table = collect_observations(obs, expected)
    return match(table, background, names, method.obs_error if method else None)


def make_plan(background: StateSpace, obs: Source, method: Method) -> Plan:
    return plan_matched(background, read(obs, background, method, method.operators), method)


def plan_matched(background: StateSpace, matched: Matched, method: Method) -> Plan:
    _check_names(method, background)
    given = method._static_ensemble()
    static = None if given is None else find_static(given, background, matched.names)
    targets = find_targets(method, background, matched, static)
    operators = method.operators or {}
    placement = place(matched, background, operators, method.window, method._time_scale)
    parameters = find_parameters(method, background)
    plan = Plan(method, background, matched, placement, targets, parameters, static)
    _check_sources(plan)
    usable = np.unique(matched.variable[is_used(placement.status)])
    method._check_observed([matched.names[code] for code in usable])
    method._check_members(plan.covariance_source.members)
    if not method._ensemble:
        updated = [*(str(layout.name) for layout in targets), *(method.operators or ())]
        idle = ~np.isin(matched.names, updated)
        flag(placement.status, idle[matched.variable], Status.VARIABLE_NOT_UPDATED)
    if method._needs_errors:
        estimated = np.isin(matched.names, plan.without_errors)[matched.variable]
        check_errors(matched, is_used(placement.status) & ~estimated)
    if not len(matched.value):
        warn("The table has no observations, so there is nothing to assimilate.")
    plausibility.report_dropped(placement.status)
    return plan


def _check_sources(plan: Plan) -> None:
    method, sources = plan.method, plan.placement.sources
    direct = [each for each in sources if type(each) is Interpolated]
    if plan.static and len(direct) < len(sources):
        raise XdaError(
            "operators cannot be used with a static ensemble. Add the quantity to both Datasets "
            "as a variable."
        )
    reshapes = getattr(method, "additive", None) is not None or "inflation" in method._fields()
    if reshapes and any(isinstance(each, Given) for each in sources):
        raise XdaError(
            "H(x) computed elsewhere cannot follow additive inflation or an inflation field. "
            "Inflate the ensemble before computing it, or give inflation as a number."
        )
    fixed = {each.layout.name for each in direct if each.layout.member is None}
    if fixed and method._ensemble and not plan.static:
        warn(
            f"{listing(fixed)} is observed but has no members, so its observations can change "
            f"nothing. Give it the dimension {plan.background.member!r}, or use method='oi'."
        )


def _check_names(method: Method, background: StateSpace) -> None:
    known = [*background.dataset.data_vars, *(method.operators or ())]
    named = {"qc 'range'": chosen_checks(method.qc).get("range", ()), **method._named_variables()}
    for option, names in named.items():
        for name in (name for name in names if name not in known):
            raise XdaError(
                f"{option} names an unknown variable {name!r}. {suggestion(name, known)}"
            )
