"""A Dataset's variables, sorted by the role each could play."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from xda.errors import XdaError, listing
from xda.state.names import Basis, role_of, text

# A data variable may be called t, z or pressure. It is a coordinate only in these roles.
_DATA_ROLES = ("lat", "lon", "mask")


class Catalogue:
    """Looks at names, attributes and dimensions only."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset
        self.variables: dict[Hashable, xr.Variable] = dict(dataset.variables)
        for dim, size in dataset.sizes.items():
            if dim not in self.variables:
                self.variables[dim] = xr.Variable(dim, np.arange(size), fastpath=True)
        self.bounds = {
            text(source, key)
            for variable in self.variables.values()
            for source in (variable.attrs, variable.encoding)
            for key in ("bounds", "climatology")
        }
        self.basis: dict[Hashable, Basis] = {}
        self._by_role: dict[str, list[Hashable]] = defaultdict(list)
        for name, variable in self.variables.items():
            self._enter(name, variable)
        self.member = self._find_member()

    def _enter(self, name: Hashable, variable: xr.Variable) -> None:
        role = role_of(name, variable.attrs)
        if role is None or name in self.bounds:
            return
        is_data = name in self.dataset.data_vars and role.basis != Basis.ASSIGNED
        is_date = role.name == "time" and variable.ndim <= 1 and variable.dtype.kind in "MOS"
        if not is_data or role.name in _DATA_ROLES or is_date:
            self.basis[name] = role.basis
            self._by_role[role.name].append(name)

    def named(self, *roles: str) -> list[Hashable]:
        """The variables with one of these roles, the surest first."""
        return sorted((name for role in roles for name in self._by_role[role]), key=self.sureness)

    def sureness(self, name: Hashable) -> Basis:
        return self.basis.get(name, Basis.NAME)

    def dims(self, name: Hashable, without: Iterable[Hashable] = ()) -> tuple[Hashable, ...]:
        """A variable's dimensions apart from the member's, which joining files may have added."""
        dropped = {self.member, *without}
        return tuple(dim for dim in self.variables[name].dims if dim not in dropped)

    def static(self, name: Hashable) -> xr.Variable:
        """A variable as the first member has it."""
        variable = self.variables[name]
        return variable.isel({self.member: 0}) if self.member in variable.dims else variable

    def _find_member(self) -> Hashable | None:
        names = [name for name in self.named("member") if self.variables[name].ndim == 1]
        best = [name for name in names if self.sureness(name) == self.sureness(names[0])]
        dims = list(dict.fromkeys(self.variables[name].dims[0] for name in best))
        longer = [dim for dim in dims if self.dataset.sizes[dim] > 1]
        if len(longer) > 1:
            raise XdaError(
                f"Each of {listing(longer)} could be the member dimension. Say which with "
                f"ds.xda.assign_roles(member={longer[0]!r})."
            )
        return next(iter(longer or dims), None)
