"""The steps in order. In memory and on dask it is the same code, with one block or many."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.covariance.inflation import adaptive_inflation, variance_factor
from xda.errors import XdaError, listing
from xda.io import Source
from xda.methods import Method
from xda.methods.block import Evidence
from xda.options import is_adaptive
from xda.pipeline import sources
from xda.pipeline.estimation import estimate
from xda.pipeline.observing import observe_all
from xda.pipeline.parameters import update_parameters
from xda.pipeline.placement import place
from xda.pipeline.plan import Plan, make_plan, read
from xda.pipeline.prior import with_additive_inflation, with_values
from xda.pipeline.screening import Case, Observed, Outcome, Screening, prepare, screen
from xda.pipeline.tasks import Promise, Tasks
from xda.pipeline.updating import Results, update
from xda.state.space import StateSpace, is_lazy, recognise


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


def tasks_for(background: StateSpace) -> Tasks:
    variables = background.dataset.variables
    if not any(is_lazy(variables[name]) for name in background.layouts):
        return Tasks()
    from xda.pipeline.graph import Graph  # dask.array is slow to import

    return Graph()


def run(background: StateSpace, obs: Source, method: Method, diagnosed: bool = False) -> Run:
    slashed = [name for name in background.dataset.variables if "/" in str(name)]
    if diagnosed and slashed:
        raise XdaError(f"A tree cannot hold names with a slash. Rename {listing(slashed)}.")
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
    state, first, reports = with_additive_inflation(plan), None, []
    passes: list[Results] = []
    if is_adaptive(getattr(plan.method, "inflation", None)):
        estimated = {**estimated, "inflation": _adaptive_inflation(tasks, plan, state, memory)}
        plan = plan.with_options({"inflation": estimated["inflation"]})
    screening = tasks.share(plan.screening)
    for method in plan.method._passes():
        inputs = method, screening, plan.cases, diagnosed, observe_all(tasks, plan, state), first
        weighed = tasks.add("screen", _weigh, *inputs, diagnosed or not tasks.lazy)
        first = first or tasks.add("outcome", getitem, weighed, 0)
        evidence = tasks.add("evidence", getitem, weighed, 1)
        reports.append(tasks.add("report", _reports, evidence))
        del inputs  # H(x) is large
        passes.append(update(tasks, plan, method, state, evidence, diagnosed, reread=not passes))
        values = {name: each.pop("values") for name, each in passes[-1].items()}
        state = with_values(state, values | update_parameters(tasks, plan, method, state, evidence))
    return Run(tasks, plan, estimated, state, first, passes, reports)


def _adaptive_inflation(
    tasks: Tasks, plan: Plan, state: xr.Dataset, memory: tuple[float, float] | None
) -> float:
    plain = plan.with_options({"inflation": 1.0})
    screening = replace(plan.screening, advise=False)
    observed = tasks.compute(observe_all(tasks, plain, state))
    _, found = screen(plain.method, screening, observed)
    if not len(found):
        return memory[0] if memory else 1.0
    factor = variance_factor(found.departure, *found.fixed_and_inflatable)
    inflation = adaptive_inflation(factor, memory)
    logging.getLogger("xda").info("Estimated inflation: %.4g, from the innovations.", inflation)
    return inflation


def _weigh(
    method: Method,
    screening: Screening,
    cases: tuple[Case, ...],
    diagnosed: bool,
    observed: Observed,
    earlier: Outcome | None,
    keep_members: bool,
) -> tuple[Outcome, dict[Case, Evidence]]:
    outcome, found = screen(method, screening, observed, earlier)
    outcome = outcome._replace(members=observed.background) if keep_members else outcome
    return outcome, prepare(method, found, cases, screening.space, diagnosed)


def _reports(evidence: Mapping[Case, Evidence]) -> dict[Case, dict[str, Floats]]:
    return {
        case: {key[7:]: value for key, value in each.shared.items() if key.startswith("report:")}
        for case, each in evidence.items()
    }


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
        return xr.DataArray(xr.Variable("obs", data[0]), coords)
    members = {
        key: each for key, each in dataset.coords.items() if each.dims == (background.member,)
    }
    own = {key: each.variable for key, each in members.items()}
    return xr.DataArray(xr.Variable((background.member, "obs"), data), {**coords, **own})
