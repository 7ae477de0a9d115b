"""Inflating the background, and all that screening needs of it at the observations."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.labelled import Variable
from xda.observations.interpolation import Sampler
from xda.observations.linearization import LocalOperator, check_derivative
from xda.observations.marks import checked_for_marks
from xda.observations.operators import ObservationOperator, Supplied
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.pipeline.targets import STATIC
from xda.state.angles import unwrapped
from xda.state.fields import check_not_negative
from xda.state.tasks import Promise, Tasks


@dataclass(frozen=True)
class Prior:
    """What is updated."""

    state: xr.Dataset
    static: xr.Dataset | None = None
    plain: xr.Dataset | None = None  # whichever of the two was widened, as it was before


def inflate(plan: Plan) -> Prior:
    """Once, so that H and the update see the same members."""
    inflation, background = plan.method._inflation, plan.background
    names = [name for name in plan.updated if name not in plan.earlier]
    if (
        state := unwrapped(background.dataset, background.member, plan.updated)
    ) is not background.dataset:
        background = background.holding(state)
    if plan.static is not None:
        static = unwrapped(plan.static, STATIC, plan.updated)
        wider = inflation.widened(background, static, STATIC, names)
        return Prior(background.dataset, wider, static if inflation.widens else None)
    state = inflation.perturbed(background, names)
    wider = inflation.widened(background, state, background.member, names)
    return Prior(wider, None, state if inflation.widens else None)


def observe(tasks: Tasks, plan: Plan, prior: Prior, on_grid: bool = False) -> Promise:
    """The table with H(x) as "predicted", and the other columns that come from the grid.

    Only an update `on_grid` needs to know how vectors are turned. Estimates stay among the
    observations, which share a frame.
    """
    H, background = plan.operator, plan.background
    state = (
        prior.state
        if prior.static is not None
        else _widened_inputs(plan, prior.state, background.member)
    )
    sampler = Sampler(tasks, state, background.member)
    columns = {"predicted": _widened_supplied(plan)(sampler)}
    if prior.static is not None:
        static = _widened_inputs(plan, prior.static, STATIC)
        columns["static"] = H(
            Sampler(tasks, static if H.only_interpolates else _recentred(plan, static), STATIC)
        )
    for option in plan.method._needs.sampled:
        columns[option] = tasks.add("field", _as_column, option, _sampled(sampler, plan, option))
    if on_grid and plan.carried:
        columns["pointing"] = tasks.share(H.frames.column(H.size))
    table = tasks.add(
        "observed", _assigned, tasks.share(plan.table), tuple(columns), list(columns.values())
    )
    table = checked_for_marks(table, tasks, background, H)
    if "at_own_time" in plan.observations:
        table = tasks.add("timed", _at_own_times, table)
    if not plan.is_analytic or H.only_interpolates:
        return table
    if H.observes_variables and not (on_grid and plan.method._joint):
        return table
    errors = {name: own["background_error"] for name, own in plan.fields.items()}
    return tasks.add(
        "linearized",
        _linearized,
        table,
        LocalOperator.of(H, sampler, errors, background.transforms),
    )


def observe_now(plan: Plan) -> Observations:
    """The same for the plan's own background, read at once even if it is lazy."""
    tasks = plan.tasks()
    return tasks.compute(observe(tasks, plan, inflate(plan)))  # type: ignore[no-any-return]


def _widened_inputs(plan: Plan, state: xr.Dataset, member: Hashable | None) -> xr.Dataset:
    """A factor that is one number holds also for what H reads and the analysis leaves alone."""
    inflation, updated = plan.method._inflation, plan.updated
    if inflation.varies or not inflation.widens:
        return state
    read = {each.layout.name for part in plan.operator.parts for each in part.inputs}
    if not plan.operator.only_interpolates:
        read |= set(filter(plan.background.is_parameter, plan.background.estimable))
    names = [name for name in read if name not in updated and member in state.variables[name].dims]
    return inflation.widened(plan.background, state, member, names)


def _widened_supplied(plan: Plan) -> ObservationOperator:
    """And so it does for H(x) that was computed elsewhere."""
    parts, table = list(plan.operator.parts), plan.observations
    for number, part in enumerate(parts):
        if isinstance(part, Supplied) and len(part.rows):
            transform = plan.background.transforms.get(table.names[table.variable[part.rows[0]]])
            parts[number] = replace(
                part, values=plan.method._inflation.spread(part.values.T, transform).T
            )
    return replace(plan.operator, parts=parts)


def _recentred(plan: Plan, static: xr.Dataset) -> xr.Dataset:
    """A static ensemble's mean is no state, so operators get its anomalies about the background."""
    background, moved = plan.background, {}
    for name in (name for name in background.layouts if STATIC in static.variables[name].dims):
        centre, members = (
            each.variables[name].astype(np.float64) for each in (background.dataset, static)
        )
        if transform := background.transforms.get(name):
            members = transform.fitted(_each(members, STATIC)).forward(members)
            transform = transform.fitted(_each(centre, background.member))
            centre = transform.forward(centre)
        centre = (
            centre.mean([background.member], skipna=False)
            if background.member in centre.dims
            else centre
        )
        own = centre + (members - members.mean([STATIC], skipna=False))
        moved[name] = transform.backward(own) if transform else own
    return static.assign(moved)


def _each(variable: Variable, member: Hashable | None) -> list[Variable]:
    return list(variable.transpose(member, ...)) if member in variable.dims else [variable]


def _sampled(sampler: Sampler, plan: Plan, option: str) -> Promise:
    """(row, 1): an option's field, for a variable that each observation reads."""
    inputs = [
        each
        for part in plan.operator.parts
        for each in part.inputs
        if each.layout.name in plan.fields
    ]
    parts = []
    for each in inputs:
        own = plan.fields[each.layout.name][option]
        parts.append(
            each.sample(sampler, own) if own.dims else np.full((len(each.rows), 1), own.values)
        )
    return sampler.collect([each.rows for each in inputs], parts, (plan.operator.size, 1))


def _as_column(option: str, values: Floats) -> Floats:
    if option == "background_error":
        check_not_negative(option, values)  # a lazy field shows only now
    return values[:, 0]


def _assigned(table: Observations, names: tuple[str, ...], columns: list[Floats]) -> Observations:
    return table.assign(**dict(zip(names, columns, strict=True)))


def _at_own_times(table: Observations) -> Observations:
    """H of the forecast when each observation was made, inflated as much as it is now.

    For an ensemble this gives the 4D-LETKF (Hunt et al. 2004), and for one state the first guess at
    the appropriate time.
    """
    columns = dict(table.columns)
    own, plain = columns.pop("at_own_time"), columns.pop("at_analysis_time")
    added = table.predicted - plain
    anomalies, change, growth = (
        each - each.mean(axis=1, keepdims=True) for each in (plain, own - plain, added)
    )
    variance = np.sum(anomalies**2, axis=1)
    is_spread = variance > 1e-24 * np.sum(plain**2, axis=1)
    excess = np.sum(growth * anomalies, axis=1) / np.where(is_spread, variance, np.inf)
    return replace(table, columns=columns).assign(predicted=own + added + excess[:, None] * change)


def _linearized(table: Observations, H: LocalOperator) -> Observations:
    """An observed quantity's own background error follows from those of its inputs."""
    known = np.isfinite(table.predicted.sum(axis=1) + table["background_error"] + table.value)
    rows, error = np.flatnonzero(known), np.full(len(table), np.nan)
    error[rows] = np.linalg.norm(check_derivative(H.take(rows).about(None).sensitivities()), axis=1)
    return table.assign(background_error=error).sharing(local_operator=H)
