"""The background as inflation leaves it, where that takes more than a factor on H(x)."""

import zlib
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.inflation import white_noise
from xda.covariance.transforms import chosen_transforms
from xda.errors import XdaError
from xda.pipeline.plan import Plan
from xda.pipeline.targets import resolve_field
from xda.state.space import Layout, recognise


def with_arrays(state: xr.Dataset, arrays: Mapping[Hashable, Any]) -> xr.Dataset:
    """A shallow copy with other values of the same shapes.

    xarray's own ways align all coordinates or import dask.array, which takes longer than a small
    analysis.
    """
    result = state.copy()
    for name, array in arrays.items():
        assert array.shape == state.variables[name].shape
        result.variables[name]._data = array
    return result


def with_values(state: xr.Dataset, values: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    return with_arrays(state, {name: each.data for name, each in values.items()})


def _whole_members(variable: xr.Variable, member: Hashable) -> xr.Variable:
    """Sums over members must not depend on how these are chunked."""
    wide = variable.astype(np.float64)
    return wide if wide.chunks is None else wide.chunk({member: -1})


def inflated_for_observing(plan: Plan, state: xr.Dataset) -> tuple[xr.Dataset, float]:
    """A state and a factor on its anomalies. The update inflates by itself, in the same way."""
    inflation = getattr(plan.method, "inflation", 1.0)
    transforms = chosen_transforms(plan.method.transforms)
    is_field = "inflation" in plan.method._fields()
    if not is_field and (inflation == 1 or not transforms):
        return state, inflation
    values = {}
    for layout in (each for each in plan.targets if each.member is not None):
        factor = plan.fields[layout.name]["inflation"].fillna(1) if is_field else inflation
        variable = _whole_members(state.variables[layout.name], layout.member)
        transform = transforms.get(str(layout.name))
        own = transform.forward(variable) if transform else variable
        own = own + (own - own.mean([layout.member], skipna=False)) * (factor - 1)
        own = transform.backward(own) if transform else own
        values[layout.name] = own.where(np.isfinite(own), variable).transpose(*variable.dims)
    return with_values(state, values), 1.0


def with_additive_inflation(plan: Plan) -> xr.Dataset:
    """Add centred perturbations: white noise of a given size, or members drawn from a pool."""
    state, additive = plan.background.dataset, getattr(plan.method, "additive", None)
    if additive is None:
        return state
    values = {}
    for layout in plan.targets:
        variable = state.variables[layout.name]
        noise = _perturbations(plan, layout, additive)
        if noise is None:
            continue
        noise = _whole_members(noise, layout.member)
        noise = (noise - noise.mean([layout.member], skipna=False)).fillna(0)
        for mask in layout.masks.values():
            noise = noise * mask
        new = (variable + noise).astype(variable.dtype).transpose(*variable.dims)
        values[layout.name] = new if variable.chunks is None else new.chunk(variable.chunksizes)
    return with_values(state, values)


def _perturbations(plan: Plan, layout: Layout, additive: Any) -> xr.Variable | None:
    if isinstance(additive, Mapping) and layout.name not in additive:
        return None
    own = additive[layout.name] if isinstance(additive, Mapping) else additive
    pool = (
        recognise(own.to_dataset(name="pool"))
        if isinstance(own, xr.DataArray) and own.ndim
        else None
    )
    if pool is None or pool.member is None:
        size = resolve_field("additive", own, plan.background, layout)
        return _white(plan, layout) * size
    if pool.members < plan.background.members:
        raise XdaError(
            f"additive has {pool.members} perturbations of {layout.name!r}, fewer than the "
            f"{plan.background.members} members. Give at least one for each."
        )
    drawn = np.random.default_rng([plan.method.seed, 2]).permutation(pool.members)
    members = [
        own.isel({pool.member: index}, drop=True) for index in drawn[: plan.background.members]
    ]
    fields = [
        resolve_field("additive", each, plan.background, layout, signed=True) for each in members
    ]
    joined: xr.Variable = xr.Variable.concat(fields, layout.member)
    return joined


def _white(plan: Plan, layout: Layout) -> xr.Variable:
    variable = plan.background.dataset.variables[layout.name]
    index: Any = 0
    for dim in (dim for dim in layout.dims if dim in variable.dims):
        along = xr.Variable(dim, np.arange(variable.sizes[dim]))
        along = along if variable.chunks is None else along.chunk({dim: variable.chunksizes[dim]})
        index = index * variable.sizes[dim] + along
    sequence = np.random.SeedSequence([plan.method.seed, zlib.crc32(str(layout.name).encode())])
    key = {"key": int(sequence.generate_state(1, np.uint64)[0])}
    noise: xr.Variable = xr.apply_ufunc(
        white_noise, index, kwargs=key, dask="parallelized", output_dtypes=[float]
    )
    return noise
