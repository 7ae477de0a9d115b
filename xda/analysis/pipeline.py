"""The steps in order. In memory and on dask it is the same code, with one block or many."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis import sources
from xda.analysis.estimation import estimate
from xda.analysis.gathering import gather
from xda.analysis.parameters import update_parameters
from xda.analysis.placement import place
from xda.analysis.plan import Plan, make_plan, read
from xda.analysis.prior import inflated_for_observing, with_additive_inflation, with_values
from xda.analysis.screening import Case, Observed, Outcome, Screening, prepare, screen
from xda.analysis.tasks import Promise, Tasks
from xda.analysis.updating import Results, update
from xda.arrays import Floats
from xda.covariance.inflation import adaptive_inflation, variance_factor
from xda.grids.background import Background, recognise
from xda.methods import Method
from xda.methods.block import Evidence
from xda.observations.readers import Source


@dataclass(frozen=True)
class Run:
    """An analysis, done or yet to be computed."""

    tasks: Tasks
    plan: Plan
    estimated: Mapping[str, Any]
    state: xr.Dataset  # the background with the new values in it
    outcome: Promise  # of screening
    passes: list[Results]
    reports: list[Promise]  # for each pass: by case, what the method has to say of its solve

    def observed_analysis(self) -> Promise:
        """H(analysis) (table row, member), which is unknown where H(x) was handed in."""
        known = [
            each for each in self.plan.placement.sources if not isinstance(each, sources.Given)
        ]
        return sources.observe(self.tasks, known, self.state, self.plan.shape)


def tasks_for(background: Background) -> Tasks:
    variables = background.dataset.variables
    if all(variables[name].chunks is None for name in background.layouts):
        return Tasks()
    from xda.analysis.graph import Graph  # dask.array is slow to import

    return Graph()


def run(background: Background, obs: Source, method: Method, diagnosed: bool = False) -> Run:
    plan = make_plan(background, obs, method)
    tasks = tasks_for(plan.background)
    estimated = estimate(tasks, plan)
    plan = plan.with_options(estimated) if estimated else plan
    plan.check()
    return run_plan(tasks, plan, estimated, diagnosed)


def run_plan(
    tasks: Tasks,
    plan: Plan,
    estimated: Mapping[str, Any],
    diagnosed: bool,
    memory: tuple[float, float] | None = None,
) -> Run:
    """`memory` is an earlier adaptive inflation and its weight. The new one is in `estimated`."""
    state, first, passes, reports = with_additive_inflation(plan), None, [], []
    if _is_adaptive(plan.method):
        estimated = {**estimated, "inflation": _adaptive_inflation(tasks, plan, state, memory)}
        plan = plan.with_options({"inflation": estimated["inflation"]})
    screening = tasks.share(plan.screening)
    for method in plan.method._passes():
        inputs = method, screening, plan.cases, diagnosed, observe_all(tasks, plan, state), first
        weighed = tasks.add("screen", _weigh, *inputs)
        first = first or tasks.add("outcome", getitem, weighed, 0)
        evidence = tasks.add("evidence", getitem, weighed, 1)
        reports.append(tasks.add("report", _reports, evidence))
        del inputs  # H(x) is large
        passes.append(update(tasks, plan, method, state, evidence, diagnosed, reread=not passes))
        values = {name: each.pop("values") for name, each in passes[-1].items()}
        state = with_values(state, values | update_parameters(tasks, plan, method, state, evidence))
    return Run(tasks, plan, estimated, state, first, passes, reports)


def observe_all(tasks: Tasks, plan: Plan, state: xr.Dataset) -> Promise:
    """The `Observed` that screening takes, inflated as the method asks."""
    inflated, factor = inflated_for_observing(plan, state)
    own, static = plan.placement.sources, None
    if plan.static is not None:
        direct = [each for each in own if isinstance(each, sources.Interpolated)]
        lent = [replace(each, layout=plan.static.layout(each.layout)) for each in direct]
        members = xr.Dataset(
            {each.layout.name: plan.static.variable(each.layout) for each in direct}
        )
        shape = plan.shape[0], plan.static.background.members
        static, factor = sources.observe(tasks, lent, members, shape, factor), 1.0
    values = sources.observe(tasks, own, inflated, plan.shape, factor)
    return tasks.add("observed", Observed, values, _fields_at_observations(tasks, plan), static)


def _is_adaptive(method: Method) -> bool:
    inflation = getattr(method, "inflation", None)
    return isinstance(inflation, str) and inflation == "adaptive"


def _adaptive_inflation(
    tasks: Tasks, plan: Plan, state: xr.Dataset, memory: tuple[float, float] | None
) -> float:
    plain = plan.with_options({"inflation": 1.0})
    screening = replace(plan.screening, advise=False)
    observed = tasks.compute(observe_all(tasks, plain, state))
    _, found = screen(plain.method, screening, observed)
    if not len(found):
        return memory[0] if memory else 1.0
    spread = found.ensemble.std(axis=1, ddof=1)
    inflation = adaptive_inflation(variance_factor(found.departure, found.error, spread), memory)
    logging.getLogger("xda").info("Estimated inflation: %.4g, from the innovations.", inflation)
    return inflation


def _weigh(
    method: Method,
    screening: Screening,
    cases: tuple[Case, ...],
    diagnosed: bool,
    observed: Observed,
    earlier: Outcome | None,
) -> tuple[Outcome, dict[Case, Evidence]]:
    outcome, found = screen(method, screening, observed, earlier)
    outcome = outcome._replace(members=observed.background) if diagnosed else outcome
    return outcome, prepare(method, found, cases, screening.space, diagnosed)


def _reports(evidence: Mapping[Case, Evidence]) -> dict[Case, dict[str, Floats]]:
    return {
        case: {key[7:]: value for key, value in each.shared.items() if key.startswith("report:")}
        for case, each in evidence.items()
    }


def _fields_at_observations(tasks: Tasks, plan: Plan) -> list[Promise]:
    own = [
        source
        for source in plan.placement.sources
        if isinstance(source, sources.Interpolated) and source.layout.name in plan.fields
    ]
    return [
        sources.collect(
            tasks,
            [source.rows for source in own],
            [_field_at(tasks, plan, source, option) for source in own],
            (plan.shape[0], 1),
        )
        for option in plan.method._fields_at_observations()
    ]


def _field_at(tasks: Tasks, plan: Plan, source: sources.Interpolated, option: str) -> Promise:
    field, layout = plan.fields[source.layout.name][option], replace(source.layout, member=None)
    if not field.dims:
        return np.full((len(source.rows), 1), field.values)
    sizes = plan.background.dataset.sizes
    whole = field.set_dims({dim: sizes[dim] for dim in layout.dims if dim in sizes})
    levels = source.stencil.levels
    if levels is not None and source.layout.member in levels.coordinate.dims:
        first = levels.coordinate.isel({source.layout.member: 0})
        levels = replace(levels, load=lambda: first)
    return gather(tasks, replace(source.stencil, levels=levels), layout, whole)


def observe(dataset: xr.Dataset, obs: Source, operators: Mapping[str, Any]) -> xr.DataArray:
    background = recognise(dataset)
    matched = read(obs, background, None, operators)
    placed, tasks = place(matched, background, operators, None), tasks_for(background)
    shape = len(matched.value), background.members
    values = sources.observe(tasks, placed.sources, dataset, shape)
    data = tasks.join({(0, 0): values}, ((shape[0],), (shape[1],)), np.float64).T
    labels = ("variable", "lat", "lon", "x", "y", "z", "pressure", "depth", "height", "time")
    coords = {key: column for key, column in matched.table.variables.items() if key in labels}
    if background.member is None:
        return xr.DataArray(data[0], coords, ["obs"])
    members = {
        key: each for key, each in dataset.coords.items() if each.dims == (background.member,)
    }
    own = {key: each.variable for key, each in members.items()}
    return xr.DataArray(data, {**coords, **own}, [background.member, "obs"])
