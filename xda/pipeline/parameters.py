"""Variables that have members but no position, such as a model's parameters.

Under localization each gets the mean of the updates that it would get at the observations' places.
One update with all observations would collapse its spread, as it would the state's.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array
from xda.covariance.transforms import chosen_transforms
from xda.grids.space import Space
from xda.methods import Method
from xda.methods.block import Block, Evidence, Field, Workload
from xda.observations.ranges import checked_limits, limits_in
from xda.observations.schedule import EVERY_TIME
from xda.pipeline.plan import Plan
from xda.pipeline.screening import Case
from xda.pipeline.tasks import Promise, Tasks, joined

_MOST_PLACES = 256


def update_parameters(
    tasks: Tasks, plan: Plan, method: Method, state: xr.Dataset, evidence: Promise
) -> dict[Hashable, xr.Variable]:
    updated = {}
    for name in plan.parameters:
        variable = state.variables[name]
        first = variable.transpose(plan.background.member, ...)
        chunks = tuple((size,) for size in first.shape)
        block = tasks.cut(first.data, chunks).members((0,) * (first.ndim - 1))
        inputs = method, plan.background.space, str(name), evidence, block
        array = tasks.join(
            {(0,) * first.ndim: tasks.add("parameter", _update, *inputs)}, chunks, first.dtype
        )
        updated[name] = xr.Variable(first.dims, array).transpose(*variable.dims)
    return updated


def _update(
    method: Method, space: Space, name: str, by_case: Mapping[Case, Evidence], parts: list[Any]
) -> Array:
    original, transform = joined(parts), chosen_transforms(method.transforms).get(name)
    before = original.reshape(len(original), -1, 1).astype(np.float64)
    before = transform.forward(before) if transform else before
    evidence = by_case.get(Case(EVERY_TIME, None)) or Evidence.empty(space)
    points = evidence.points[:: 1 + len(evidence.points) // _MOST_PLACES]
    points = points if len(points) else np.zeros((1, 3))
    field = Field(name, np.repeat(before, len(points), axis=2), {})
    workload = Workload(before.shape[1], 1, np.float64)
    method._update(Block([field], points, (len(points),), space, workload), evidence)
    change = np.nan_to_num((field.values - before).mean(axis=2, keepdims=True))
    after = (transform.backward(before + change) if transform else before + change).reshape(
        original.shape
    )
    low, high = checked_limits(method.bounds or {}, "bounds").get(name, (-np.inf, np.inf))
    moved = change.reshape(original.shape) != 0
    kept: Array = np.where(moved, after, original).astype(original.dtype)
    return kept.clip(*limits_in(original.dtype, low, high))
