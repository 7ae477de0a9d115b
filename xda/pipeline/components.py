"""Updating a vector by a method that analyses each variable alone.

An innovation d in the direction e is the vector d e in space. The method spreads its three
Cartesian parts as it would three members, and a component takes of the result what lies along it.
So an observation changes both components, whatever frames they and it have.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.labelled import Variable
from xda.methods.families import AnalysisMethod
from xda.observations.table import Observations
from xda.state.block import Block, Field
from xda.state.vectors import Component

_PARTS = ("plain", "first", "second", "third")
_OTHER = "other:"


def as_vectors(table: Observations) -> Observations:
    """With four times the members: the innovations as they are, and their three parts."""
    shares = np.column_stack([np.ones(len(table)), table["pointing"]])
    innovations = shares[:, :, None] * (table.value[:, None] - table.predicted)[:, None]
    return table.assign(predicted=table.value[:, None] - innovations.reshape(len(table), -1))


def component_fields(
    component: Component,
    sizes: Mapping[Hashable, int],
    own: Mapping[str, Variable],
    other: Mapping[str, Variable],
) -> dict[str, Variable]:
    """The weight of each part at each node; and the other component's options, where they fit."""
    layout, pointing = component.layout, np.nan_to_num(component.everywhere())
    share = component.share_in_space()
    dims: tuple[Hashable, ...] = (layout.dims[1], *layout.grid.dims)
    weights = (1 - share, *np.moveaxis(share[..., None] * pointing, 2, 0))
    shape = [sizes[dim] for dim in layout.grid.dims]
    found = {
        key: xr.Variable(dims, each.reshape(-1, *shape))[slice(None) if layout.grid.moves else 0]
        for key, each in zip(_PARTS, weights, strict=True)
    }
    fitting = {key: each for key, each in other.items() if set(each.dims) <= set(layout.dims)}
    return found | {_OTHER + key: each for key, each in fitting.items() if key in own}


def update_component(
    method: AnalysisMethod, block: Block, observed: Mapping[str, Observations]
) -> None:
    """The block's one field, by the observations of each of its vector's components."""
    (field,) = block.fields
    weights = np.array(np.broadcast_arrays(*(field.extras[key] for key in _PARTS)))
    before = field.values.copy()
    for name, observations in observed.items():
        if name == field.name:
            field.values[:] += _increment(method, block, field, before, weights, observations)
        elif len(observations) and (reached := np.abs(weights[1:]).sum(axis=(0, 1)) > 0).any():
            extras = {key: field.extras.get(_OTHER + key, own) for key, own in field.extras.items()}
            # Methods pass over columns that have no position.
            some = replace(block, points=np.where(reached[:, None], block.points, np.nan))
            other, turned = (
                Field(name, before, extras),
                np.concatenate([0 * weights[:1], weights[1:]]),
            )
            field.values[:] += _increment(method, some, other, before, turned, observations)


def _increment(
    method: AnalysisMethod,
    block: Block,
    field: Field,
    before: Floats,
    weights: Floats,
    observations: Observations,
) -> Floats:
    parts = np.zeros((len(_PARTS), *before.shape), before.dtype)
    values = parts.reshape(-1, *before.shape[1:])
    method._update(replace(block, fields=[replace(field, values=values)]), observations)
    return (weights[:, None] * np.nan_to_num(parts)).sum(axis=0)
