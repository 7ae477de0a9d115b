"""The analysis at some observations, made without them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.grids.grid import Grid
from xda.observations.status import Status, flag
from xda.pipeline import sources
from xda.pipeline.pipeline import run_plan
from xda.pipeline.plan import Plan
from xda.pipeline.sources import Interpolated
from xda.pipeline.tasks import Tasks
from xda.state.space import Layout


def without(plan: Plan, withheld: Booleans) -> Plan:
    """The rows stay placed, so that H still gives their values."""
    status = plan.placement.status.copy()
    flag(status, withheld, Status.THINNED)
    return replace(plan, placement=replace(plan.placement, status=status))


def predict(tasks: Tasks, plan: Plan, withheld: Booleans) -> Floats:
    """H(analysis) (withheld row, member). The plan has no unknowns left."""
    reading = [_only(each, withheld) for each in plan.placement.sources]
    reading = [each for each in reading if len(each.rows)]
    plan = without(plan, withheld)
    plan.check()
    if all(type(each) is Interpolated for each in plan.placement.sources):
        # Later passes start from the analysis at the other observations too.
        needed = reading if len(plan.method._passes()) == 1 else plan.placement.sources
        plan = replace(plan, targets=_read_by(needed, plan) or plan.targets, parameters=[])  # type: ignore[arg-type]
    state = run_plan(tasks, plan, {}, diagnosed=False).state
    values = sources.observe(tasks, reading, state, plan.shape)
    return tasks.compute(tasks.add("withheld", np.compress, withheld, values, 0))  # type: ignore[no-any-return]


def _only(source: sources.Source, rows: Booleans) -> sources.Source:
    if not isinstance(source, Interpolated):
        return source
    return replace(source, stencil=source.stencil.take(np.flatnonzero(rows[source.rows])))


@dataclass(frozen=True, eq=False)
class _Sparse(Grid):
    """Methods pass over columns that have no position."""

    wanted: Integers

    def points(self, nodes: Integers, time: int = 0) -> Floats:
        points, wanted = np.full((len(nodes), 3), np.nan), np.isin(nodes, self.wanted)
        points[wanted] = super().points(nodes[wanted], time)
        return points


def _read_by(reading: Sequence[Interpolated], plan: Plan) -> list[Layout]:
    """The targets that are read, on grids with only the columns that are read."""
    names = {each.layout.name for each in reading}
    targets = [each for each in plan.targets if each.name in names]
    if getattr(plan.method, "stride", 1) > 1:
        return targets
    grids = {}
    for grid in {each.grid for each in targets}:
        nodes = [each.stencil.place.node.ravel() for each in reading if each.layout.grid is grid]
        own = {each.name: getattr(grid, each.name) for each in fields(Grid)}
        grids[grid] = _Sparse(**own, wanted=np.unique(np.concatenate(nodes)))
    return [replace(each, grid=grids[each.grid]) for each in targets]
