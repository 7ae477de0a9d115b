"""All that screening needs at the observations: H(x), a static ensemble, and options' fields."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xda.pipeline import linearizing, sources
from xda.pipeline.gathering import gather
from xda.pipeline.plan import Plan
from xda.pipeline.prior import inflated_for_observing
from xda.pipeline.screening import Observed
from xda.pipeline.tasks import Promise, Tasks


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
    if linearizing.linearizes(plan):
        return linearizing.observe_inputs(tasks, plan, state, values, _field_at)
    return tasks.add("observed", Observed, values, _fields_at_observations(tasks, plan), static)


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
