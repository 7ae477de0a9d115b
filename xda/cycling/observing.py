"""One table for the whole run, and H prepared once for each network in it."""

from collections.abc import Hashable
from dataclasses import fields, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xda.arrays import Array, Floats, Integers
from xda.cycling.frame import Frame
from xda.io import Source
from xda.methods import Method
from xda.observations.matching import Matched, match
from xda.observations.quality import label
from xda.pipeline import sources
from xda.pipeline.pipeline import tasks_for
from xda.pipeline.placement import place
from xda.pipeline.plan import Plan, plan_matched
from xda.pipeline.screening import Screening
from xda.state.space import StateSpace, recognise

_PLACING = ("lat", "lon", "x", "y", "z", "pressure", "depth", "height", "level")
_KEPT = 16  # networks


class _QuietPlan(Plan):
    """Advice on units and spread would be slow and, given in every cycle, sooner or later wrong."""

    @cached_property
    def screening(self) -> Screening:
        return replace(super().screening, advise=False)


class Observer:
    def __init__(self, frame: Frame, initial: xr.Dataset, obs: Source, method: Method) -> None:
        self.frame, self.operators = frame, frame.operators(method.operators)
        table = frame.read(obs, self.operators)
        background, _ = frame.recognised(frame.lift(initial))
        self.matched = match(table, background, list(self.operators), method.obs_error)
        columns = (self.matched.column(name) for name in _PLACING)
        self.positions = [each for each in columns if each is not None]
        # The same number for the same variable at the same place.
        self.sites: Integers = np.arange(0)
        if len(self.matched.value):
            self.sites = label(self.matched.variable, *self.positions)
        self._plans: dict[Hashable, tuple[StateSpace, Plan]] = {}
        self._last: object = None

    def network(self, rows: Integers) -> bytes:
        return self.sites[rows].tobytes() + self.matched.status[rows].tobytes()

    def part(self, rows: Integers, table: xr.Dataset | None = None) -> Matched:
        whole = self.matched
        columns = whole.variable[rows], whole.value[rows], whole.error[rows], whole.status[rows]
        return Matched(
            whole.table.isel(obs=rows) if table is None else table, whole.names, *columns
        )

    def plan(self, state: xr.Dataset, rows: Integers, method: Method, updates: bool) -> Plan:
        """For a state at one time. A plan that `updates` nothing serves only to observe."""
        return self._plan(self.frame.lift(state), rows, method, updates)

    def _plan(self, lifted: xr.Dataset, rows: Integers, method: Method, updates: bool) -> Plan:
        background, kind = self.frame.recognised(lifted)
        key = id(kind), updates, self.network(rows)
        if (known := self._plans.get(key)) is not None:
            # Little but the positions is read from the table, and cutting it anew is slow.
            table = None if method.qc or method._columns() else known[1].matched.table
            matched = self.part(rows, table)
            return replace(known[1], method=method, background=background, matched=matched)
        matched = self.part(rows)
        if method._time_scale:  # then H depends on when the state is, not only on where
            return self._new(recognise(background.dataset), matched, method, updates)
        plan = self._new(background, matched, method, updates)
        if not _is_computed(plan):
            if len(self._plans) >= _KEPT:
                del self._plans[next(iter(self._plans))]
            self._plans[key] = kind, plan  # holding it keeps its id from being used again
        return plan

    def plan_in_time(
        self, states: xr.Dataset, rows: Integers, times: Array, method: Method
    ) -> Plan:
        """For states along time, with each row taken to be at one of their `times`."""
        matched = self.part(rows)
        matched = replace(matched, table=matched.table.assign(time=("obs", times)))
        return self._new(recognise(self.frame.lift(states)), matched, method, updates=True)

    def _new(self, background: StateSpace, matched: Matched, method: Method, updates: bool) -> Plan:
        if updates:
            plan = plan_matched(background, matched, method)
            return _QuietPlan(**{each.name: getattr(plan, each.name) for each in fields(plan)})
        placement = place(matched, background, self.operators, None)
        return _QuietPlan(method, background, matched, placement, [])

    def is_new(self, plan: Plan) -> bool:
        """Whether its network differs from that of the plan last asked about."""
        last, self._last = self._last, plan.placement
        return last is not plan.placement

    def observe(self, lifted: xr.Dataset, rows: Integers, plan: Plan) -> Floats:
        """H (row, member) of a state that lies like the one of `plan`."""
        if _is_computed(plan):
            plan = self._plan(lifted, rows, plan.method, updates=False)
        return observed(plan, lifted)


def observed(plan: Plan, lifted: xr.Dataset) -> Floats:
    tasks = tasks_for(plan.background)
    promise = sources.observe(tasks, plan.placement.sources, lifted, plan.shape)
    return np.asarray(tasks.compute(promise))


def _is_computed(plan: Plan) -> bool:
    """Whether an operator gave H(x) itself, which holds for one state only."""
    return any(isinstance(each, sources.Given) for each in plan.placement.sources)
