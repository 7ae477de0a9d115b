"""Labelled variables as one vector, and back."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError, listing


class Flattening:
    """One variable after the other, each in its own order, less missing and masked values.

    Vectors are (n,) or (member, n), in float64. `masks` names the variables.
    """

    def __init__(
        self, dataset: xr.Dataset, member: Hashable, masks: Mapping[Any, Iterable[xr.Variable]]
    ) -> None:
        self.member, self.names = member, list(masks)
        self._sizes: dict[Hashable, dict[Hashable, int]] = {}  # of one member
        self._kept: dict[Hashable, Integers] = {}
        self._lacking: dict[Hashable, Integers] = {}  # members, where others have a value
        for name in self.names:
            self._enter(name, dataset.variables[name], masks[name])
        ends = np.cumsum([0, *map(len, self._kept.values())]).tolist()
        self.slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.names)}
        self.size: int = ends[-1]

    def _enter(self, name: Hashable, variable: xr.Variable, masks: Iterable[xr.Variable]) -> None:
        self._sizes[name] = {dim: n for dim, n in variable.sizes.items() if dim != self.member}
        finite: Any = np.isfinite(variable)
        for mask in masks:
            finite = finite & mask
        valid = self._flat(name, finite)
        self._kept[name] = np.flatnonzero(valid.all(axis=0))
        self._lacking[name] = np.flatnonzero((valid.any(axis=0) & ~valid).any(axis=1))

    def _flat(self, name: Hashable, variable: xr.Variable) -> Array:
        """(member or 1, value)."""
        sizes = self._sizes[name]
        order = (self.member, *sizes) if self.member in variable.dims else tuple(sizes)
        values = (variable if variable.dims == order else variable.transpose(*order)).values
        return values.reshape(-1, math.prod(sizes.values()))

    def check_whole(self) -> None:
        """A value that only some members lack would be left out for all."""
        for name, members in self._lacking.items():
            if members.size:
                raise XdaError(
                    f"Some values of {name!r} are not finite, in the members at positions "
                    f"{listing(members)}. Mend them, or leave those members out."
                )

    def vectors(self, state: xr.Dataset) -> Floats:
        """Variables without members count for every member."""
        members = state.sizes.get(self.member)
        out = np.empty((members or 1, self.size))
        for name, kept in self._kept.items():
            values = self._flat(name, state.variables[name])
            out[:, self.slices[name]] = values if len(kept) == values.shape[1] else values[:, kept]
        return out[0] if members is None else out

    def arrays(
        self, x: Floats, template: xr.Dataset, fill: float | None = None
    ) -> Iterator[tuple[Hashable, Array]]:
        """In float64, shaped as in the template. Other values are the template's, or `fill`."""
        for name, kept in self._kept.items():
            variable, shape = template.variables[name], tuple(self._sizes[name].values())
            values = x[..., self.slices[name]].copy()
            if len(kept) < math.prod(shape):
                own, values = values, np.empty((*x.shape[:-1], math.prod(shape)))
                values[...] = self._flat(name, variable) if fill is None else fill
                values[..., kept] = own
            values = values.reshape((*x.shape[:-1], *shape))
            if x.ndim == 2:
                values = np.moveaxis(values, 0, variable.dims.index(self.member))
            yield name, values
