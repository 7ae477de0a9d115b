"""Newtonian relaxation."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda import lengths
from xda.cycling.analysing import analyse, check_first_plan, for_cycling, forecast
from xda.cycling.base import Filter, Memory
from xda.cycling.problem import Problem
from xda.cycling.states import restate, settled
from xda.cycling.steps import Report, Step
from xda.errors import XdaError
from xda.methods import Method
from xda.methods.cressman import Cressman
from xda.pipeline.estimation import report, rounded
from xda.pipeline.sampling import cell_size
from xda.pipeline.screening import moments


@dataclass(frozen=True, kw_only=True)
class Nudging(Filter):
    """dx/dt = model + (y − x) / timescale (Hoke and Anthes 1976), split in two.

    After a forecast of length Δt the state takes 1 − exp(−Δt / timescale) of Cressman's increment.

    timescale: in which a misfit falls to 1/e. By default, the time since the last analysis.
    radius: where an observation's weight reaches zero. By default, just under one grid cell.
    """

    name: ClassVar[str] = "nudging"
    _any_members: ClassVar[bool] = True
    _on_vectors: ClassVar[bool] = False
    _needs_errors: ClassVar[bool] = False

    timescale: lengths.Duration | None = None
    radius: lengths.Length | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.timescale is not None:
            lengths.split(self.timescale, "timescale", '"6 h"')

    def _spreading(self, problem: Problem) -> Method:
        def make() -> Method:
            names = ("obs_error", "variables", "qc", "bounds", "operators", "transforms")
            shared = {name: getattr(self, name) for name in names}
            radius = _within_a_cell(problem) if self.radius is None else self.radius
            return for_cycling(problem, Cressman(radius=radius, **shared))

        return problem.once("method", make)

    def _share(self, problem: Problem, step: Step) -> float:
        if self.timescale is None:
            return float(-np.expm1(-1)) * step.moves
        return float(-np.expm1(-step.interval / problem.duration(self.timescale, "timescale")))

    def _start(self, problem: Problem) -> Memory:
        if self.model_error is not None and problem.frame.member is None:
            raise XdaError(
                "model_error is drawn for each member, but initial has none. Leave it out."
            )
        self._share(problem, problem.steps[0])
        check_first_plan(problem, self._spreading(problem))
        return {"state": problem.initial}

    def _forecast(self, problem: Problem, memory: Memory, step: Step) -> Memory:
        return {"state": forecast(problem, memory["state"], step)}

    def _analyse(self, problem: Problem, memory: Memory, step: Step) -> tuple[Memory, Report]:
        state = memory["state"]
        if not len(step.rows):
            return memory, Report(step, state, state)
        plan = problem.observer.plan(state, step.rows, self._spreading(problem), updates=True)
        full, share, values = analyse(problem, plan, state, step), self._share(problem, step), {}
        for layout in plan.targets:
            before, after = (each.variables[layout.name].data for each in (state, full.state))
            values[layout.name] = before + share * (after - before)
        analysis = settled(restate(state, values))
        mean, spread = moments(
            problem.observer.observe(problem.frame.lift(analysis), step.rows, plan)
        )
        fit = full.fit._replace(analysis=mean, analysis_spread=spread)
        return {"state": analysis}, Report(step, state, analysis, fit)


def _within_a_cell(problem: Problem) -> float:
    """Cressman gives the whole increment wherever it reaches, so this spares the next node."""
    rows = next((step.rows for step in problem.steps if len(step.rows)), None)
    if rows is None or not problem.frame.placed:
        return 1.0
    plan = problem.observer.plan(problem.initial, rows, problem.method, updates=False)
    problem.estimated["radius"] = radius = rounded(0.9 * cell_size(plan)) or 1.0
    report(plan, {"radius": radius})
    return float(radius)
