"""Recognising states: once for as long as their coordinates stay, and also without positions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import XdaError, listing, suggestion, warn
from xda.io.collect import Source, collect_observations
from xda.io.request import expected_by
from xda.labelled import Variable
from xda.observations.identified import id_column
from xda.observations.operators import Operator
from xda.state.catalogue import ROLE
from xda.state.copies import same
from xda.state.identifiers import index_of, label_names, labelled_grid
from xda.state.space import StateSpace, recognise

_AXIS = "xda_x"
_KEPT = 8  # kinds of state: methods vary the number of members


class Frame:
    """A state with no position is lifted onto a line: its one dimension, or a single point."""

    def __init__(self, initial: xr.Dataset) -> None:
        self.initial, self.background = initial, recognise(initial, strict=False)
        self.member, self.placed = self.background.member, bool(self.background.layouts)
        self.describing = self.background.describing
        self._floating = [
            name
            for name, each in initial.data_vars.items()
            if each.dtype.kind == "f" and name not in self.describing
        ]
        if not self._floating:
            raise XdaError("initial has no floating-point variable. Convert it with astype(float).")
        dims = {dim for name in self._floating for dim in initial[name].dims} - {self.member}
        if not self.placed and len(dims) > 1:
            recognise(initial)  # which says how to name the coordinates
        self._dim = None if self.placed else next(iter(dims), None)
        line = labelled_grid(self._dim, initial.sizes.get(self._dim, 1))
        self._ids = [] if self._dim is None else label_names(self.background.catalogue, line)
        self._known: dict[object, StateSpace] = {}

    def lift(self, state: xr.Dataset) -> xr.Dataset:
        if self.placed:
            return state
        along = self._dim or _AXIS
        axis = xr.Variable([along], np.arange(float(state.sizes.get(along, 1))), {ROLE: "x"})
        if self._dim is not None:
            return state.assign_coords({_AXIS: axis})
        variables = state.variables
        widened = {
            name: xr.Variable((*each.dims, _AXIS), each.data[..., None], each.attrs)
            for name, each in variables.items()
            if name in state.data_vars
        }
        coords = {name: each for name, each in variables.items() if name not in widened}
        return xr.Dataset(widened, {**coords, _AXIS: axis}, state.attrs)

    def lowered(self, variable: Variable) -> Any:
        """The data of a lifted state's variable, in the shape that it had before."""
        return variable.data[..., 0] if _AXIS in variable.dims else variable.data

    def recognised(self, state: xr.Dataset) -> tuple[StateSpace, StateSpace]:
        """The space of the lifted state, and an earlier one that is the same but for the values."""
        lifted = self.lift(state)
        key = tuple((name, each.dims, each.shape) for name, each in lifted.variables.items())
        earlier = self._known.get(key)
        if earlier is not None and self._lies_like(lifted, earlier):
            return earlier.holding(lifted), earlier
        if len(self._known) >= _KEPT:
            self._known.clear()
        earlier = self._known[key] = recognise(lifted)
        return earlier, earlier

    def _lies_like(self, state: xr.Dataset, earlier: StateSpace) -> bool:
        levels = (each for layout in earlier.layouts.values() for each in layout.levels.values())
        if any(each.by_column for each in levels):  # these may follow from the values
            return False
        ours, theirs = state.variables, earlier.dataset.variables
        names = (name for name in (*state.coords, *self.describing) if name != "time")
        return all(same(ours[name], theirs[name]) for name in names)

    def operators(self, given: Mapping[str, Any] | None) -> dict[str, Any]:
        """The user's operators, for lifted states."""
        if fixed := [
            name
            for name, each in (given or {}).items()
            if not (callable(each) or isinstance(each, Operator))
        ]:
            raise XdaError(
                f"operators[{fixed[0]!r}] holds values, but H(x) changes in every cycle. Give a "
                "function of the Dataset."
            )
        wrap = self._dim is not None
        return {
            name: partial(_along, each) if wrap and not isinstance(each, Operator) else each
            for name, each in (given or {}).items()
        }

    def read(
        self, obs: Source, operators: Mapping[str, Any], riding: Sequence[str], **reading: Any
    ) -> xr.Dataset:
        """The long form, with positions on the line where the state is lifted."""
        expected = expected_by(self.recognised(self.initial)[0], list(operators), riding)
        if self.placed:
            return self._checked(collect_observations(obs, expected, **reading))
        expected = replace(expected, coordinates={"time": "time"}, ids=tuple(self._ids))
        table = collect_observations(obs, expected, needs_position=False, **reading)
        return table.assign(x=("obs", self._positions(table, operators)))

    def _checked(self, table: xr.Dataset) -> xr.Dataset:
        field = next(iter(self.background.layouts))
        for name in self._floating:
            if name in table.variables and name not in (*self.background.layouts, "value", "error"):
                spread = f"lambda ds: ds[{name!r}] + xr.zeros_like(ds[{field!r}])"
                warn(
                    f"The table's column {name!r} is not assimilated, since that variable has no "
                    "position. To observe it where each row lies, give "
                    f"operators={{{name!r}: {spread}}}."
                )
        return table

    def _positions(self, table: xr.Dataset, operators: Mapping[str, Any]) -> Any:
        count, dim = table.sizes.get("obs", 0), self._dim
        if dim is None or not count:
            return np.zeros(count)
        found = id_column(self._ids, map(str, table.variables))
        labels = pd.Index(self.background.catalogue.static((found or self._ids)[0]).values)
        derived = np.isin(table["variable"].values, list(operators))
        if found is None and not (derived.all() or len(labels) == 1):
            raise XdaError(
                f"The state lies along {dim!r}, but the observations have no such column, only "
                f"{listing(table.variables)}. Add it, with the label or index of each."
            )
        if found is None:
            return np.zeros(count)
        if not labels.is_unique:
            raise XdaError(f"The labels along {dim!r} repeat. Give each element its own.")
        given = table[found[1]].values
        blank = derived & (pd.isna(given) | (given.astype(str) == ""))
        index = np.where(blank, 0, index_of(labels, given))
        if (index < 0).any():
            stray = given[index < 0][0]
            raise XdaError(f"The state has no {dim} {str(stray)!r}. {suggestion(stray, labels)}")
        return index.astype(float)


def _along(operator: Callable[[xr.Dataset], Any], state: xr.Dataset) -> Any:
    """A result for the whole state, such as a sum, is the same all along the line."""
    result = operator(state.drop_vars(_AXIS))
    if not isinstance(result, xr.DataArray) or "obs" in result.dims:
        return result
    (dim,) = state[_AXIS].dims
    result = result if dim in result.dims else result.drop_vars([dim], errors="ignore")
    return result if dim in result.dims else result.expand_dims({dim: state.sizes[dim]})
