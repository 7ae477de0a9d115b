"""One analysis from top to bottom. In memory and on dask it is the same code."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.io.collect import Source, collect_observations
from xda.io.request import expected_by
from xda.methods.base import Method
from xda.methods.families import AnalysisMethod
from xda.observations.interpolation import Sampler
from xda.observations.matching import match
from xda.observations.operators import Supplied, operator_columns
from xda.observations.placement import place
from xda.observations.screening import Screening
from xda.observations.table import Observations
from xda.pipeline.observing import Prior, inflate, observe
from xda.pipeline.plan import Case, Plan, make_plan, tasks_for
from xda.pipeline.updating import Fields, update
from xda.state.copies import labels_along
from xda.state.space import StateSpace, recognise
from xda.state.tasks import Promise, Tasks


def analyze(
    dataset: xr.Dataset | StateSpace,
    source: Source | Observations,
    method: AnalysisMethod,
    *,
    place: Callable[[StateSpace, Observations, AnalysisMethod], Plan] = make_plan,
    tune: Callable[[Plan], Plan] = lambda plan: plan,
    diagnosed: bool = False,
) -> "Analysis":
    """`tune` comes from the floor above. A cycle has its own `place`, which remembers networks."""
    background = dataset if isinstance(dataset, StateSpace) else recognise(dataset)
    observations = read(source, background, method)
    plan = place(background, observations, method)  # from coordinates alone
    plan = tune(plan)  # "auto" becomes numbers
    plan.check()

    tasks, prior, verdicts, passes = plan.tasks(), inflate(plan), None, list[Pass]()
    for each in plan.method._passes():  # only Cressman and Barnes have more than one
        observed = observe(tasks, plan, prior)  # H(x)
        verdicts, used = screen(tasks, plan, observed, verdicts)  # quality control
        solved = solve(tasks, plan, each, used, diagnosed)  # in observation space, once
        state, fields = update(tasks, plan, each, prior, solved, diagnosed, reread=not passes)
        passes.append(Pass(fields, tasks.add("history", _histories, solved)))
        prior = Prior(state)
    return Analysis(tasks, plan, prior.state, verdicts, used, passes)  # which `results` assembles


class Pass(NamedTuple):
    diagnostics: Fields
    histories: Promise  # by case: the "cost" and "gradient_norm" of its solve


@dataclass(frozen=True)
class Analysis:
    """Done, or yet to be computed."""

    tasks: Tasks
    plan: Plan
    state: xr.Dataset  # the background with the new values in it
    verdicts: Promise  # the observations, as screening left them
    used: Promise  # those that it left to use, on the transforms' scales
    passes: Sequence[Pass]

    def observed(self) -> Promise:
        """H(analysis) (row, member), which is unknown where H(x) was supplied."""
        known = self.plan.operator.only(lambda part: not isinstance(part, Supplied))
        return known(Sampler(self.tasks, self.state, self.plan.background.member))


def read(source: Source | Observations, background: StateSpace, method: Method) -> Observations:
    if isinstance(source, Observations):
        return source
    derived = list(method.operators or ())
    table = collect_observations(source, expected_by(background, derived, method._table_columns))
    return match(table, background, derived, method.obs_error)


def screen(
    tasks: Tasks, plan: Plan, observed: Promise, earlier: Promise
) -> tuple[Promise, Promise]:
    """All rows with their verdicts, and those to use. A later pass keeps the `earlier` verdicts."""
    status = None if earlier is None else tasks.add("status", getitem, earlier, "status")
    both = tasks.add("screen", Screening.__call__, plan.screening, observed, status)
    verdicts = tasks.add("verdicts", getitem, both, 0) if earlier is None else earlier
    return verdicts, tasks.add("used", getitem, both, 1)


def solve(
    tasks: Tasks, plan: Plan, method: AnalysisMethod, used: Promise, diagnosed: bool
) -> Promise:
    """For each case that has observations, the table that the blocks need."""
    return tasks.add("solve", _prepared, method, plan.cases, used, diagnosed)


def _prepared(
    method: AnalysisMethod, cases: Sequence[Case], used: Observations, diagnosed: bool
) -> dict[Case, Observations]:
    method._advise(used)
    chosen = ((case, rows) for case in cases if len(rows := case.rows_in(used)))
    return {
        case: method._prepare(used.in_spatial_order(rows).sharing(diagnosed=diagnosed))
        for case, rows in chosen
    }


def _histories(solved: Mapping[Case, Observations]) -> dict[Case, dict[str, Floats]]:
    keys = ("cost", "gradient_norm")
    return {
        case: {key: own.shared[key] for key in keys if key in own.shared}
        for case, own in solved.items()
    }


def predict(dataset: xr.Dataset, source: Source, operators: Mapping[str, Any]) -> xr.DataArray:
    """H(x) alone, for `ds.xda.observe`."""
    background, derived = recognise(dataset), list(operators)
    table = collect_observations(
        source, expected_by(background, derived, operator_columns(operators))
    )
    _, H = place(match(table, background, derived, None), background, operators)
    tasks, member = tasks_for(background), background.member
    values = H(Sampler(tasks, dataset, member))
    data = tasks.join({(0, 0): values}, ((H.size,), (background.members,)), np.float64).T
    columns = ("variable", "lat", "lon", "x", "y", "z", "pressure", "depth", "height", "time")
    coords: dict[Hashable, xr.Variable] = {
        key: column
        for key, column in table.variables.items()
        if key in columns and column.dims == ("obs",)
    }
    if member is None:
        return xr.DataArray(xr.Variable("obs", data[0]), coords)
    labels = labels_along(dataset, member)
    return xr.DataArray(xr.Variable((member, "obs"), data), coords).assign_coords(labels)
