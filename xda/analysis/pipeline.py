"""The steps in order. In memory and on dask it is the same code, with one block or many."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis import sources
from xda.analysis.estimation import estimate
from xda.analysis.gathering import gather
from xda.analysis.placement import place
from xda.analysis.plan import Plan, make_plan, read
from xda.analysis.screening import Case, Outcome, Screening, moments, prepare, screen
from xda.analysis.tasks import Promise, Tasks
from xda.analysis.updating import Results, update
from xda.arrays import Floats
from xda.grids.background import Background, recognise
from xda.methods import Method
from xda.methods.block import Evidence
from xda.observations.readers import Source


@dataclass(frozen=True)
class Run:
    """An analysis, done or yet to be computed."""

    tasks: Tasks
    plan: Plan
    estimated: Mapping[str, float]
    state: xr.Dataset  # the background with the new values in it
    outcome: Promise  # of screening
    passes: list[Results]

    def observed_analysis(self) -> Promise:
        """Mean and spread of H(analysis)."""
        plan = self.plan
        values = sources.observe(self.tasks, plan.placement.sources, self.state, plan.shape)
        return self.tasks.add("moments", moments, values)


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
    if estimated:
        plan = replace(plan, method=method._with(**estimated))
    plan.check()
    return run_plan(tasks, plan, estimated, diagnosed)


def run_plan(tasks: Tasks, plan: Plan, estimated: Mapping[str, float], diagnosed: bool) -> Run:
    state, first, passes = plan.background.dataset, None, []
    screening, fields = tasks.share(plan.screening), _fields_at_observations(tasks, plan)
    for method in plan.method._passes():
        inflation = getattr(method, "inflation", 1.0)
        values = sources.observe(tasks, plan.placement.sources, state, plan.shape, inflation)
        inputs = method, screening, plan.cases, diagnosed, values, fields, first
        weighed = tasks.add("screen", _weigh, *inputs)
        first = first or tasks.add("outcome", getitem, weighed, 0)
        evidence = tasks.add("evidence", getitem, weighed, 1)
        del values, inputs
        passes.append(update(tasks, plan, method, state, evidence, diagnosed))
        state = _with_values(state, {name: each.pop("values") for name, each in passes[-1].items()})
    return Run(tasks, plan, estimated, state, first, passes)


def _weigh(
    method: Method,
    screening: Screening,
    cases: tuple[Case, ...],
    diagnosed: bool,
    values: Floats,
    fields: list[Floats],
    earlier: Outcome | None,
) -> tuple[Outcome, dict[Case, Evidence]]:
    outcome, found = screen(method, screening, values, fields, earlier)
    return outcome, prepare(method, found, cases, screening.space, diagnosed)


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


def _with_values(state: xr.Dataset, values: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    for name, new in values.items():
        new.attrs, new.encoding = state.variables[name].attrs, state.variables[name].encoding
    return state.assign(values)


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
