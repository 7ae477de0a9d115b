"""One table for the whole run, and H prepared once for each network in it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Floats, Integers
from xda.cycling.frame import Frame
from xda.errors import XdaError, listing, warn
from xda.io.collect import Source
from xda.methods.base import Method
from xda.methods.families import AnalysisMethod
from xda.observations.heights import with_lapse_rate
from xda.observations.identified import nodes_by_id
from xda.observations.interpolation import Sampler
from xda.observations.matching import match
from xda.observations.operators import ObservationOperator, Operator
from xda.observations.placement import place
from xda.observations.table import Observations, label
from xda.pipeline.plan import Plan, make_plan, tasks_for
from xda.state.angles import find_angles
from xda.state.space import StateSpace, recognise

_PLACING = ("lat", "lon", "x", "y", "z", "pressure", "depth", "height", "level")
_KEPT = 16  # networks

_PLACED = ("status", "points", "elapsed", "slot")  # the columns that placing adds


class Observer:
    def __init__(
        self, frame: Frame, obs: Source, method: Method, reading: Mapping[str, Any]
    ) -> None:
        self.frame, self.operators = frame, frame.operators(method.operators)
        source = frame.read(obs, self.operators, method._table_columns, **reading)
        self.table = table = match(
            source, frame.recognised(frame.initial)[0], list(self.operators), method.obs_error
        )
        self.positions = [each for each in map(table.reported, _PLACING) if each is not None]
        if frame.placed and (nodes := nodes_by_id(table, frame.background)) is not None:
            self.positions.append(nodes)
        # The same number for the same variable at the same place.
        self.sites: Integers = (
            label(table.variable, *self.positions) if len(table) else np.arange(0)
        )
        self._lapse_rate = method.lapse_rate
        self._known: dict[Hashable, tuple[StateSpace, Any]] = {}
        # An `Operator` is given the observations themselves, and not only their places.
        self._repeats = not any(isinstance(each, Operator) for each in self.operators.values())
        observed = [name for name in table.names if name in frame.initial.data_vars]
        # H of a direction stays near the reported value.
        self._repeats &= not find_angles(frame.initial, observed)
        whole = [name for name in observed if frame.initial[name].dtype.kind in "iu"]
        if whole and method.variables is None:
            warn(_holds_integers(whole))

    def keep_only(self, rows: Integers, earlier: Sequence[str]) -> None:
        """Forget other rows. Variables keep the numbers that they had in `earlier` tables."""
        table = self.table.part(rows)
        assert table.source is not None
        names = tuple(dict.fromkeys([*earlier, *sorted(name for name, _ in table.by_variable())]))
        codes = np.array([names.index(each) if each in names else -1 for each in table.names], int)
        own = table.assign(variable=codes[table.variable], record=table.row)
        self.table = replace(own, names=names, source=table.source.isel(obs=table.record))
        self.positions, self.sites = [each[rows] for each in self.positions], self.sites[rows]

    def network(self, rows: Integers) -> bytes:
        return self.sites[rows].tobytes() + self.table.status[rows].tobytes()

    def remembered[Made](
        self,
        purpose: str,
        kind: StateSpace,
        rows: Integers,
        make: Callable[[], Made],
        holds: Callable[[Made], bool],
    ) -> Made:
        """What was made for this network and kind of state, if that `holds` for other values."""
        key = purpose, id(kind), self.network(rows)
        if key in self._known:
            return self._known[key][1]  # type: ignore[no-any-return]
        if holds(made := make()) and self._repeats:
            if len(self._known) >= _KEPT:
                del self._known[next(iter(self._known))]
            self._known[key] = kind, made  # holding the kind keeps its id from being used again
        return made

    def placed(
        self, state: xr.Dataset, rows: Integers, timed: str | None = None
    ) -> tuple[StateSpace, Observations, ObservationOperator]:
        """For a state at one time. `timed` is an option that needs to know which."""
        (background, kind), table = self.frame.recognised(state), self.table.part(rows)
        if timed:
            background = recognise(background.dataset)
            return background, *self._place(table, background, timed)
        make = partial(self._place, table, background)
        known, H = self.remembered(
            "observe", kind, rows, make, lambda made: not made[1].is_supplied
        )
        return background, _placed_like(table, known), H

    def _place(
        self, table: Observations, background: StateSpace, timed: str | None = None
    ) -> tuple[Observations, ObservationOperator]:
        table, H = place(table, background, self.operators, None, timed)
        return table, with_lapse_rate(H, table, background, self._lapse_rate)

    def observe(self, state: xr.Dataset, rows: Integers) -> Floats:
        """H (row, member)."""
        background, _, H = self.placed(state, rows)
        tasks = tasks_for(background)
        return np.asarray(tasks.compute(H(Sampler(tasks, background.dataset, background.member))))

    def plan(
        self, kind: StateSpace, background: StateSpace, table: Observations, method: AnalysisMethod
    ) -> Plan:
        """The step `place` of an analysis, for a background of this kind.

        Advice on units and spread would be slow and, given in every cycle, sooner or later wrong.
        """
        if method._needs.time_scale:  # then H depends on when the state is, not only on where
            return replace(_plan(recognise(background.dataset), table, method), advise=False)
        known = self.remembered(
            "update", kind, table.record, partial(_plan, background, table, method), _holds
        )
        background = background.analysed_as(method.transforms, method.bounds)
        return replace(
            known,
            method=method,
            background=background,
            observations=_placed_like(table, known.observations),
            advise=False,
        )


def _plan(background: StateSpace, table: Observations, method: AnalysisMethod) -> Plan:
    """The model was given integers, so they cannot become floats as in a single analysis."""
    plan, variables = make_plan(background, table, method), background.dataset.variables
    if whole := [name for name in plan.updated if variables[name].dtype.kind in "iu"]:
        raise XdaError(_holds_integers(whole))
    return plan


def _holds_integers(names: Sequence[Hashable]) -> str:
    return (
        f"{listing(names)} holds integers, which cannot take an increment in a cycle. Convert it "
        "with astype(float), or say what to update with variables=."
    )


def _holds(plan: Plan) -> bool:
    return plan.operator.only_interpolates or not (
        plan.operator.is_supplied or plan.static is not None
    )


def _placed_like(table: Observations, known: Observations) -> Observations:
    placed = table.assign(**{name: known[name] for name in _PLACED})
    return replace(placed, source=known.source, shared=known.shared)
