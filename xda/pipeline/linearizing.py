"""What an analytic covariance needs of operators: their inputs, at the observations' places."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.covariance.linearization import sensitivities
from xda.methods import Method
from xda.observations.innovations import Innovations
from xda.observations.pointwise import ERROR, INPUT, PointOperators
from xda.pipeline import sources
from xda.pipeline.gathering import gather
from xda.pipeline.plan import Plan
from xda.pipeline.screening import Observed
from xda.pipeline.tasks import Promise, Tasks

FieldAt = Callable[[Tasks, Plan, sources.Interpolated, str], Promise]


def linearizes(plan: Plan) -> bool:
    derived = any(type(each) is not sources.Interpolated for each in plan.placement.sources)
    return derived and "background_error" in plan.method._fields()


def observe_inputs(
    tasks: Tasks, plan: Plan, state: xr.Dataset, values: Promise, field_at: FieldAt
) -> Promise:
    """The `Observed` of H(x) = `values`, with each input and its background error."""
    inputs, keys, parts = list(_inputs(plan)), [], []
    updated = [each for each in inputs if each.layout.name in plan.fields]

    def collect(own: Sequence[sources.Interpolated], option: str) -> Promise:
        found = [field_at(tasks, plan, each, option) for each in own]
        return sources.collect(tasks, [each.rows for each in own], found, (plan.shape[0], 1))

    for name in dict.fromkeys(each.layout.name for each in inputs):
        own = [each for each in inputs if each.layout.name == name]
        found = [_gather(tasks, state, each) for each in own]
        keys.append(f"{INPUT}{name}")
        parts.append(sources.collect(tasks, [each.rows for each in own], found, plan.shape))
        if name in plan.fields:
            keys.append(f"{ERROR}{name}")
            parts.append(collect(own, "background_error"))
    fields = [collect(updated, option) for option in plan.method._fields_at_observations()]
    table = tasks.share(plan.screening.table)
    return tasks.add("observed", _observed, plan.method, table, values, fields, tuple(keys), parts)


def _inputs(plan: Plan) -> Iterator[sources.Interpolated]:
    """One for each variable that each source reads."""
    for source in plan.placement.sources:
        if isinstance(source, sources.Pointwise):
            yield from (each for own in source.inputs.values() for each in own)
        elif isinstance(source, sources.Derived):
            for read in source.read:
                yield sources.Interpolated(source.stencil, replace(source.layout, name=read.name))
        elif isinstance(source, sources.Interpolated):
            yield source


def _gather(tasks: Tasks, state: xr.Dataset, source: sources.Interpolated) -> Promise:
    sizes = {dim: state.sizes[dim] for dim in source.layout.dims if dim in state.sizes}
    whole = state.variables[source.layout.name].set_dims(sizes)
    return gather(tasks, source.stencil, source.layout, whole)


def _observed(
    method: Method,
    table: Innovations,
    values: Floats,
    fields: list[Floats],
    keys: tuple[str, ...],
    parts: list[Floats],
) -> Observed:
    """An observed quantity's own background error follows from those of its inputs."""
    inputs = dict(zip(keys, parts, strict=True))
    rows = np.flatnonzero(
        np.isfinite(values).all(axis=1) & np.isfinite(fields[0][:, 0] + table.value)
    )
    operators = PointOperators(method.operators or {}, replace(table, extras=inputs).take(rows))
    error = np.full((len(values), 1), np.nan)
    if len(rows):
        G = sensitivities(operators.about(None), np.zeros(operators.shape))
        error[rows, 0] = np.linalg.norm(G, axis=1)
    return Observed(values, [error, *fields[1:]], None, inputs)
