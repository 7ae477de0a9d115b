"""A static ensemble, which lends its covariance to a single background."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xda.errors import XdaError, listing
from xda.state.space import Layout, StateSpace, recognise


@dataclass(frozen=True)
class Static:
    background: StateSpace  # the ensemble, as recognised
    sizes: dict[Hashable, int]  # of the single background

    def layout(self, layout: Layout) -> Layout:
        return replace(layout, member=self.background.member)

    def variable(self, layout: Layout) -> xr.Variable:
        """The members, repeated along whatever they lack, such as time."""
        variable = self.background.dataset.variables[layout.name]
        lacking = {dim: self.sizes[dim] for dim in layout.dims[1:] if dim in self.sizes}
        return variable.set_dims({**lacking, **variable.sizes})  # type: ignore[no-any-return]

    def has(self, name: Hashable) -> bool:
        return name in self.background.layouts and self.background.layouts[name].member is not None


def find_static(given: object, background: StateSpace, observed: tuple[str, ...]) -> Static:
    dataset = background.dataset
    if isinstance(given, xr.DataArray):
        only = next(iter(background.layouts)) if len(background.layouts) == 1 else given.name
        given = given.to_dataset(name=only or "value")
    if not isinstance(given, xr.Dataset):
        raise XdaError(f"ensemble must be a Dataset of members, not {type(given).__name__}.")
    if background.member is not None:
        raise XdaError(
            f"A static ensemble goes with a single background, but this one has members along "
            f"{background.member!r}. Take their mean, or leave ensemble= out and use letkf."
        )
    static = Static(recognise(given), dict(dataset.sizes))
    if static.background.members < 2:
        raise XdaError(
            "The static ensemble needs two members or more. Name their dimension, as in "
            "ensemble.xda.assign_roles(member='time') for snapshots of a long run."
        )
    if lacking := [
        name for name in observed if name in background.layouts and not static.has(name)
    ]:
        raise XdaError(f"The static ensemble has no members of {listing(lacking)}. Add them.")
    for layout in (each for each in background.layouts.values() if static.has(each.name)):
        _check_same_grid(static.background, background, layout)
    return static


def _check_same_grid(static: StateSpace, background: StateSpace, layout: Layout) -> None:
    ours, theirs = (each.dataset.variables[layout.name] for each in (background, static))
    sizes = {dim: size for dim, size in theirs.sizes.items() if dim != static.member}
    needed = {dim: size for dim, size in ours.sizes.items() if dim != layout.time or dim in sizes}
    placing = [name for _, name in layout.grid.axes]
    placing += [each.name for each in layout.levels.values() if each.dim and not each.by_column]
    for name in (
        name for name in placing if name in static.catalogue.variables and sizes == needed
    ):
        own, lent = background.catalogue.static(name), static.catalogue.static(name)
        if own.shape != lent.shape or not np.allclose(own, lent, 1e-6, equal_nan=True):
            raise _elsewhere(layout, f"its {name!r} has other values, or another order")
    if sizes != needed:
        raise _elsewhere(layout, f"it has the sizes {sizes}, not {needed}")


def _elsewhere(layout: Layout, reason: str) -> XdaError:
    return XdaError(
        f"The static ensemble's {layout.name!r} is not on the background's grid: {reason}. Bring "
        "it there, as with ensemble.interp_like(ds)."
    )
