"""Everything about an analysis that coordinates and options decide. Mistakes are found here."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Integers
from xda.covariance.drift import BACKGROUND
from xda.covariance.observation_errors import checked_correlation, with_error_groups
from xda.errors import XdaError, listing, suggestion, warn
from xda.labelled import Variable
from xda.methods.base import Method
from xda.methods.dual import DualMethod
from xda.methods.families import AnalysisMethod
from xda.observations.heights import at_stations, reducible, with_lapse_rate
from xda.observations.matching import check_errors, with_errors, without_errors
from xda.observations.operators import ObservationOperator
from xda.observations.placement import place, with_nearest
from xda.observations.plausibility import report_dropped
from xda.observations.positions import EVERY_TIME, scaled_columns
from xda.observations.quality import chosen_checks, sections, sites
from xda.observations.screening import Screening
from xda.observations.table import Observations, Status, flag
from xda.options import chosen_names, is_auto
from xda.pipeline.targets import STATIC, find_static, find_targets, with_floats
from xda.state.angles import full_turn
from xda.state.copies import is_lazy
from xda.state.fields import resolve_field, scaled_coordinates
from xda.state.identifiers import UNPLACED
from xda.state.space import Layout, StateSpace
from xda.state.tasks import Tasks
from xda.state.vectors import Component

SECTION_VALUES = 8_000_000  # of H(x), in each section of a large table


class Case(NamedTuple):
    """Observations that are solved for together."""

    slot: int  # their background time
    variable: str | None = None  # None stands for all,
    barred: tuple[str, ...] = ()  # but these

    def rows_in(self, table: Observations) -> Integers:
        wanted = [name not in self.barred and self.variable in (name, None) for name in table.names]
        chosen = np.array(wanted, bool)[table.variable]
        if self.slot != EVERY_TIME:
            chosen &= (table.slot == self.slot) | (table.slot == EVERY_TIME)
        return np.flatnonzero(chosen)


def tasks_for(background: StateSpace) -> Tasks:
    variables = background.dataset.variables
    if not any(is_lazy(variables[name]) for name in background.layouts):
        return Tasks()
    from xda.pipeline.graph import Graph  # dask.array is slow to import

    return Graph()


@dataclass(frozen=True)
class Plan:
    method: AnalysisMethod
    background: StateSpace
    observations: Observations  # placed
    operator: ObservationOperator
    targets: Sequence[Layout]
    parameters: Sequence[Hashable] = ()  # updated, but with no position
    static: xr.Dataset | None = None  # the background, with a static ensemble's members in it
    # A smoother's variables of earlier times, with those times in relation to the background's.
    earlier: Mapping[Hashable, Variable] = field(default_factory=dict)
    advise: bool = True  # whether to warn of suspicious innovations
    estimated: Mapping[str, Any] = field(default_factory=dict)  # options, for the record
    not_implied: Collection[str] = ()  # options that keep their defaults if they are left out

    is_part: bool = False  # whether its observations are some rows of another plan's `table`

    def part(self, rows: Integers) -> Plan:
        own = {"observations": self.table.part(rows), "operator": self.operator.part(rows)}
        return replace(self, **own, is_part=True)  # type: ignore[arg-type]

    def tasks(self) -> Tasks:
        return tasks_for(self.background)

    @property
    def updated(self) -> list[Hashable]:
        return [*(layout.name for layout in self.targets), *self.parameters]

    @property
    def ensemble(self) -> tuple[xr.Dataset, Hashable | None]:
        """What holds the members that carry the covariance, and their dimension."""
        return (
            (self.background.dataset, self.background.member)
            if self.static is None
            else (self.static, STATIC)
        )

    @property
    def is_analytic(self) -> bool:
        """Whether B, or a part of it, is."""
        return "background_error" in self.method._needs.fields

    @property
    def without_errors(self) -> list[str]:
        """The observed variables whose error is to be estimated, since no row states one."""
        return without_errors(self.observations) if self.method._needs_errors else []

    @property
    def unknowns(self) -> list[str]:
        """The options to estimate."""
        method, lacking = self.method, self.without_errors
        implied = method._implied()
        if "lapse_rate" in implied and not self.reducible:
            implied.remove("lapse_rate")
        # Errors and spread share the innovations, so the one is not estimated without the other.
        if lacking and not self.is_analytic and "inflation" in method._options():
            implied += ["inflation"] * method._given.isdisjoint(("inflation", "additive"))
            implied += (
                []
                if method.operators or "additive" in method._given
                else method._left_out("transforms")
            )
        implied = [name for name in implied if name not in self.not_implied]
        return [*method._unknowns(), *implied, *["obs_error"] * bool(lacking)]

    @property
    def carried(self) -> Mapping[str, tuple[Component, Component]]:
        """The components that a method of single variables must update as vectors."""
        pairs, scaled = self.operator.frames.components.items(), self.background.transforms
        own = {name: pair for name, pair in pairs if not any(each.name in scaled for each in pair)}
        return {} if self.method._joint else own

    def may_drift(self, name: str, term: str) -> bool:
        """A drift is added in the observations' frame, unless it is carried as a vector.

        The values of a carried component, or of a direction, are not those that H gives.
        """
        if name in self.carried or full_turn(name, self.background.dataset[name].attrs):
            return term != BACKGROUND
        pair = self.operator.frames.components.get(name)
        return pair is None or pair[0].x_axis is None

    @property
    def reducible(self) -> list[str]:
        """The observed variables that `lapse_rate` can move to the stations' heights."""
        return reducible(self.observations, self.operator, self.background)

    def with_options(self, options: Mapping[str, Any]) -> Plan:
        """With other values of options that change no position."""
        options, table = dict(options), self.observations
        if "obs_error" in options:
            new, given = options["obs_error"], self.method.obs_error
            new = new if isinstance(new, Mapping) else dict.fromkeys(table.names, new)
            options["obs_error"] = {**(given if isinstance(given, Mapping) else {}), **new}
            table = with_errors(table, new, list(new))
        if not options:
            return self
        method, H, background = self.method._with(**options), self.operator, self.background
        if "lapse_rate" in options:
            H = with_lapse_rate(H, table, background, method.lapse_rate)
        if "transforms" in options:
            background = background.analysed_as(method.transforms, method.bounds)
        return replace(self, method=method, background=background, observations=table, operator=H)

    def with_estimates(self, values: Mapping[str, Any]) -> Plan:
        return (
            replace(self.with_options(values), estimated={**self.estimated, **values})
            if values
            else self
        )

    def is_separate(self, layout: Layout) -> bool:
        """Whether each of the variable's times is an analysis of its own."""
        several = layout.time is not None and self.background.dataset.sizes[layout.time] > 1
        return several and self.method.times == "separate"

    def case_of(self, name: Hashable, slot: int = EVERY_TIME) -> Case:
        method = self.method
        # Elsewhere each column leaves out what may not influence it.
        barred = method._localization._barred(name) if method._solves_at_once else ()
        return Case(slot, None if method._joint else str(name), barred)

    def cases_of(self, layout: Layout) -> list[Case]:
        """One for each of the variable's times, or one for all."""
        if not self.is_separate(layout):
            return [self.case_of(layout.name)]
        return [
            self.case_of(layout.name, slot)
            for slot in range(self.background.dataset.sizes[layout.time])
        ]

    @cached_property
    def cases(self) -> tuple[Case, ...]:
        cases = [case for each in self.targets for case in self.cases_of(each)]
        for each in (each for each in self.targets if each.name in self.carried):
            cases += self.cases_of(self.carried[str(each.name)][1].layout)
        return tuple(dict.fromkeys([*cases, *map(self.case_of, self.parameters)]))

    @cached_property
    def fields(self) -> Mapping[Hashable, Mapping[str, Variable]]:
        """For each target, what the method needs to know of its values."""
        needs, background = self.method._needs, self.background
        found = {
            each.name: {
                key: resolve_field(key, value, background, each.name)
                for key, value in needs.fields.items()
            }
            for each in self.targets
        }
        for option, value in needs.scales.items():
            for name, coordinate in scaled_coordinates(
                option, value, background, self.targets
            ).items():
                if option == needs.time_scale and name in self.earlier and background.times:
                    coordinate = self.earlier[name] / lengths.duration(
                        value, option, background.times.has_dates
                    )
                found[name][option] = coordinate
        return found

    @cached_property
    def table(self) -> Observations:
        """The observations with what the method needs to know of them, and no more."""
        if self.is_part:
            return self.observations
        table = described(self.observations, self.operator, self.background, self.method)
        size = max(SECTION_VALUES // self.ensemble[0].sizes.get(self.ensemble[1], 1), 1)
        if len(table) > 2 * size and self.method._prepares_by_row and not self.parameters:
            table = table.assign(section=sections(table, size, chosen_checks(self.method.qc)))
        return replace(table, source=None)

    @property
    def screening(self) -> Screening:
        return screening_for(self.method, self.background, self.observations.names, self.advise)

    def check(self) -> None:
        """What needs all of the method's options to be known."""
        assert not self.method._unknowns() and not self.method._inflation.is_estimated
        used = self.observations.only("slot").where(self.observations.used)
        self.method._check(
            max((len(case.rows_in(used)) for case in self.cases), default=0), self.background
        )
        self.fields  # noqa: B018  (resolving them checks them)
        for name in self.operator.frames.components if isinstance(self.method, DualMethod) else ():
            for term in self.method._drift.of_variable(name):  # type: ignore[attr-defined]
                if not self.may_drift(name, term):
                    raise XdaError(
                        f"{name!r} is turned to meet its observations, so {self.method.name} "
                        f"cannot give it the drift {term!r}. Give drift by variable, without it."
                    )


def described(
    table: Observations, H: ObservationOperator, background: StateSpace, method: Method
) -> Observations:
    """With the columns that a method's localization, covariances and checks read."""
    needs = method._needs
    columns = scaled_columns(needs, table, background)
    for name in needs.columns:
        if (column := at_stations(table, background, name, method.lapse_rate)) is not None:
            columns[f"column:{name}"] = column
    table = with_error_groups(method._obs_correlation, table.assign(**columns))
    return with_nearest(table, H, background).assign(site=sites(table)) if method.qc else table


def screening_for(
    method: Method, background: StateSpace, names: Sequence[str], advise: bool
) -> Screening:
    variables = background.dataset.variables
    own = [name for name in names if name in variables and name not in (method.operators or ())]
    return Screening(
        chosen_checks(method.qc),
        background.transforms,
        {name: variables[name].attrs for name in own},
        method._variance,
        method._needs.sampled,
        advise,
        method._needs_errors,
    )


def make_plan(background: StateSpace, table: Observations, method: AnalysisMethod) -> Plan:
    check_names(method, background)
    background = with_floats(method, background, table.names)
    if table.reported("level") is not None:
        background = background.counting_levels()
    method = _without_distances(method) if background.space == UNPLACED else method
    static = find_static(method, background.analysed_as(method.transforms, None), table.names)
    targets, parameters = find_targets(method, background, table, static)
    method, found = method._bounded(background, [*(each.name for each in targets), *parameters])
    background = background.analysed_as(method.transforms, method.bounds)
    table, H = place(
        table, background, method.operators or {}, method.window, method._needs.time_scale
    )
    H = with_lapse_rate(H, table, background, method.lapse_rate)
    if not method._ensemble:  # an observed component changes the other too
        asked = chosen_names(method.variables)
        own = (pair[0].layout for pair in H.frames.components.values())
        targets += [e for e in own if e not in targets and (asked is None or e.name in asked)]
    plan = Plan(method, background, table, H, targets, parameters, static, estimated=found)
    _check_operator(plan)
    _check_correlation(method, table)
    method._localization._check_observed(
        [table.names[code] for code in np.unique(table.variable[table.used])]
    )
    if not method._ensemble:
        idle = ~np.isin(table.names, [*map(str, plan.updated), *(method.operators or ())])
        flag(table.status, idle[table.variable], Status.VARIABLE_NOT_UPDATED)
    if method._needs_errors:
        check_errors(table, plan.without_errors)
    if not len(table):
        warn("The table has no observations, so there is nothing to assimilate.")
    report_dropped(table.status)
    return plan


def _without_distances(method: AnalysisMethod) -> AnalysisMethod:
    """On elements known by their ids, an ensemble is not localized, and all else stays in place."""
    own = {
        key: each for key, each in method._options().items() if key in ("radius", "length_scale")
    }
    if given := [key for key, each in own.items() if each is not None and not is_auto(each)]:
        warn(
            f"The background has ids but no coordinates, and so no distances: with {given[0]}, an "
            "observation changes only its own element. Leave it out to use an ensemble's "
            "covariances, or name coordinates with ds.xda.assign_roles."
        )
    lacking = {key: None if key == "radius" and method._ensemble else 1.0 for key in own}
    lacking = {key: each for key, each in lacking.items() if is_auto(own[key])}
    return method._with(**lacking) if lacking else method


def check_names(method: Method, background: StateSpace, predicted: Sequence[str] = ()) -> None:
    known = [*background.dataset.data_vars, *(method.operators or ()), *predicted]
    for option, names in method._needs.names.items():
        for name in (name for name in names if name not in known):
            raise XdaError(
                f"{option} names an unknown variable {name!r}. {suggestion(name, known)}"
            )


def _check_operator(plan: Plan) -> None:
    method, H, inflation = plan.method, plan.operator, plan.method._inflation
    if H.is_supplied and plan.static is not None:
        raise XdaError(
            "H(x) computed elsewhere does not tell H of a static ensemble. Give the operator as a "
            "function, or add the quantity to both Datasets as a variable."
        )
    if H.is_supplied and (inflation.additive is not None or inflation.varies):
        raise XdaError(
            "H(x) computed elsewhere cannot follow additive inflation or an inflation field. "
            "Inflate the ensemble before computing it, or give inflation as a number."
        )
    fixed = {each.layout.name for each in H.direct if each.layout.member is None}
    if fixed and method._ensemble and plan.static is None:
        warn(
            f"{listing(fixed)} is observed but has no members, so its observations can change "
            f"nothing. Give it the dimension {plan.background.member!r}, or use method='oi'."
        )


def _check_correlation(method: AnalysisMethod, table: Observations) -> None:
    grouped, matrix = (
        with_error_groups(method._obs_correlation, table),
        checked_correlation(method._obs_correlation),
    )
    if isinstance(matrix, np.ndarray) and not method._joint:
        rows = grouped["error_group"]
        if matrix[np.ix_(rows, rows)][table.variable[:, None] != table.variable].any():
            warn(
                f"{method.name} analyses each variable alone, so it cannot use what "
                "obs_correlation holds between variables. The ensemble methods and hybrid can."
            )
