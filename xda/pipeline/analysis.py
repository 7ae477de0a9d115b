"""One analysis from top to bottom. In memory and on dask it is the same code."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.io.collect import Source, collect_observations
from xda.io.opening import as_background
from xda.io.request import expected_by
from xda.labelled import Variable
from xda.methods.base import Method
from xda.methods.families import AnalysisMethod
from xda.observations.heights import LapseRate, check_lapse_rate, reducible, with_lapse_rate
from xda.observations.interpolation import Sampler
from xda.observations.marks import checked_for_marks
from xda.observations.matching import match
from xda.observations.operators import ObservationOperator, Part, Supplied, operator_columns
from xda.observations.placement import place
from xda.observations.table import Observations, joined_tables
from xda.observations.turning import Direction
from xda.options import chosen_names, is_auto
from xda.pipeline.components import as_vectors
from xda.pipeline.observing import Prior, inflate, observe
from xda.pipeline.plan import Case, Plan, make_plan, tasks_for
from xda.pipeline.sections import Sections
from xda.pipeline.updating import Fields, update
from xda.state.angles import wrapped
from xda.state.copies import has_lazy, labels_along
from xda.state.space import StateSpace, recognise
from xda.state.tasks import Promise, Tasks

type Observe = Callable[[ObservationOperator, Sampler], Promise]


def analyze(
    dataset: xr.Dataset | StateSpace,
    source: Source | Observations,
    method: AnalysisMethod,
    *,
    place: Callable[[StateSpace, Observations, AnalysisMethod], Plan] = make_plan,
    tune: Callable[[Plan], Plan] = lambda plan: plan,
    diagnosed: bool = False,
) -> Analysis:
    """`tune` comes from the floor above. A cycle has its own `place`, which remembers networks."""
    background = dataset if isinstance(dataset, StateSpace) else recognise(dataset)
    observations = read(source, background, method)
    plan = place(background, observations, method)  # from coordinates alone
    plan = settled(plan, tune)  # "auto" becomes numbers

    tasks, prior, verdicts, passes = plan.tasks(), inflate(plan), None, list[Pass]()
    sections = Sections.of(tasks, plan)  # one, unless H(x) is too large for a process
    for each in plan.method._passes():  # only Cressman and Barnes have more than one
        observed = [observe(tasks, own.plan, prior, on_grid=True) for own in sections.each]  # H(x)
        verdicts, used = sections.screen(observed, verdicts)  # quality control
        solved = [solve(tasks, plan, each, own, diagnosed) for own in used]  # among observations
        gate = None if passes else _after(tasks, solved)
        state, fields = update(sections, each, prior, solved, diagnosed, gate)
        passes.append(Pass(fields, tasks.add("history", _histories, solved[0])))
        prior = Prior(state)
    state = wrapped(prior.state, plan.background.dataset, plan.background.member, plan.updated)
    return Analysis(sections, state, verdicts or [], used, passes)  # which `results` assembles


def _after(tasks: Tasks, promises: list[Promise]) -> Promise:
    """Done when all are, without bringing them together."""
    return tasks.add("gate", len, [tasks.add("done", id, each) for each in promises])


def settled(plan: Plan, tune: Callable[[Plan], Plan]) -> Plan:
    """With every option known, and checked. Tuning may choose transforms."""
    plan = _suited(tune(_suited(plan)))
    plan.check()
    return plan


def _suited(plan: Plan) -> Plan:
    """A logarithm learns from the reports what a small amount is."""
    if not (method := plan.method).transforms:
        return plan
    reports = plan.observations.reports_of
    return replace(
        plan, background=plan.background.analysed_as(method.transforms, method.bounds, reports)
    )


class Pass(NamedTuple):
    diagnostics: Fields
    histories: Promise  # by case: the "cost" and "gradient_norm" of its solve


@dataclass(frozen=True)
class Analysis:
    """Done, or yet to be computed."""

    sections: Sections
    state: xr.Dataset  # the background with the new values in it
    screened: list[Promise]  # by section: the observations, as screening left them
    kept: list[Promise]  # and those that it left to use, on the transforms' scales
    passes: Sequence[Pass]

    @property
    def tasks(self) -> Tasks:
        return self.sections.tasks

    @property
    def plan(self) -> Plan:
        return self.sections.plan

    @property
    def verdicts(self) -> Promise:
        return self.sections.table(self.screened)

    @property
    def used(self) -> Promise:
        return (
            self.kept[0] if self.sections.is_whole else self.tasks.add("used", _by_row, self.kept)
        )

    def observed_by_section(self, how: Observe = ObservationOperator.__call__) -> list[Promise]:
        """H(analysis) (row, member) or its moments, which are unknown where H(x) was supplied."""
        sampler = Sampler(self.tasks, self.state, self.plan.background.member)
        operators = (each.plan.operator for each in self.sections.each)
        return [
            how(H.only(lambda part: not isinstance(part, Supplied)), sampler) for H in operators
        ]

    def observed(self) -> Promise:
        return self.sections.values(self.observed_by_section())


def _by_row(tables: list[Observations]) -> Observations:
    whole = joined_tables(tables)
    return whole.take(np.argsort(whole.row))


def opened(dataset: xr.Dataset) -> xr.Dataset:
    """A user's background with the values that its files mean, in blocks that fit in memory."""
    if has_lazy(dataset):
        from xda.pipeline.splitting import in_bounded_blocks  # dask.array is slow to import

        dataset = in_bounded_blocks(dataset)
    return as_background(dataset)


def read(source: Source | Observations, background: StateSpace, method: Method) -> Observations:
    if isinstance(source, Observations):
        return source
    derived = list(method.operators or ())
    expected = expected_by(background, derived, method._table_columns)
    asked = {
        *(chosen_names(method.variables) or ()),
        *(method.obs_error if isinstance(method.obs_error, Mapping) else ()),
    }
    table = collect_observations(
        source, replace(expected, terrain=tuple(set(expected.terrain) - asked))
    )
    return match(table, background, derived, method.obs_error)


def solve(
    tasks: Tasks,
    plan: Plan,
    method: AnalysisMethod,
    used: Promise,
    diagnosed: bool,
    cases: Sequence[Case] = (),
) -> Promise:
    """For each case that has observations, or each of these, the table that the blocks need."""
    advised = not cases  # chosen cases come with made-up members, to explain one value
    cases, carried = cases or plan.cases, tuple(plan.carried)
    return tasks.add("solve", _prepared, method, cases, carried, used, diagnosed, advised)


def _prepared(
    method: AnalysisMethod,
    cases: Sequence[Case],
    carried: Sequence[str],
    used: Observations,
    diagnosed: bool,
    advised: bool,
) -> dict[Case, Observations]:
    if advised:
        method._advise(used)
    solved = {}
    for case in cases:
        if len(rows := case.rows_in(used)):
            table = used.in_spatial_order(rows).sharing(diagnosed=diagnosed)
            solved[case] = method._prepare(as_vectors(table) if case.variable in carried else table)
    return solved


def _histories(solved: Mapping[Case, Observations]) -> dict[Case, dict[str, Floats]]:
    keys = ("cost", "gradient_norm", "error_accuracy")
    return {
        case: {key: own.shared[key] for key in keys if key in own.shared}
        for case, own in solved.items()
    }


def _recorded_lapse_rate(analysis: xr.Dataset, names: Sequence[str]) -> LapseRate:
    """What an analysis estimated, as far as it applies to these variables."""
    records = (analysis.attrs, *(analysis.variables[name].attrs for name in names))
    rate = next((each["xda_lapse_rate"] for each in records if "xda_lapse_rate" in each), None)
    if isinstance(rate, str):
        return {name: each for name, each in json.loads(rate).items() if name in names}
    return float(rate) if rate is not None and names else None


def _unreported(part: Part) -> Part:
    """With no reports to stay near, H of a direction lies within a full turn."""
    return replace(part, reported=part.reported * np.nan) if isinstance(part, Direction) else part


def predict(
    dataset: xr.Dataset, source: Source, operators: Mapping[str, Any], lapse_rate: LapseRate = None
) -> xr.DataArray:
    """H(x) alone, for `ds.xda.observe`."""
    background, derived = recognise(dataset), list(operators)
    table = collect_observations(
        source, expected_by(background, derived, operator_columns(operators))
    )
    matched = match(table, background, derived, None)
    placed, H = place(matched, background, operators)
    H = replace(H, parts=[_unreported(each) for each in H.parts])
    assert matched.source is not None
    check_lapse_rate(lapse_rate)
    if is_auto(lapse_rate):
        lapse_rate = _recorded_lapse_rate(dataset, reducible(placed, H, background))
    H = with_lapse_rate(H, placed, background, lapse_rate)
    tasks, member = tasks_for(background), background.member
    values = checked_for_marks(H(Sampler(tasks, dataset, member)), tasks, background, H)
    data = tasks.join({(0, 0): values}, ((H.size,), (background.members,)), np.float64).T
    columns = ("variable", "lat", "lon", "x", "y", "z", "pressure", "depth", "height", "time")
    coords: dict[Hashable, Variable] = {
        key: column
        for key, column in matched.source.variables.items()
        if key in columns and column.dims == ("obs",)
    }
    if member is None:
        return xr.DataArray(xr.Variable("obs", data[0]), coords)
    labels = labels_along(dataset, member)
    return xr.DataArray(xr.Variable((member, "obs"), data), coords).assign_coords(labels)
