"""Any analysis method between forecasts, through the pipeline."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr

from xda.covariance.evidence import ensemble_evidence
from xda.cycling.base import Filter, Memory
from xda.cycling.problem import Problem
from xda.cycling.states import restate, settled
from xda.cycling.steps import Fit, Report, Step
from xda.cycling.vectors import state_names
from xda.errors import XdaError
from xda.methods import Method
from xda.observations.status import Status, is_used
from xda.options import is_auto
from xda.pipeline.estimation import estimate
from xda.pipeline.observing import observe_all
from xda.pipeline.pipeline import Run, run_plan, tasks_for
from xda.pipeline.plan import Plan
from xda.pipeline.screening import Outcome, moments

# Adaptive inflation averages over about so many observations: the fewer a cycle has, the noisier
# is its own estimate, and the more weight the earlier one keeps.
_OBSERVATIONS_REMEMBERED = 2000
_LEAST_MEMORY, _MOST_MEMORY = 0.5, 0.99


class Analysed(NamedTuple):
    state: xr.Dataset
    fit: Fit
    figures: dict[str, Any]


def for_cycling(problem: Problem, method: Method) -> Method:
    """The method as the pipeline is to see it."""
    options: dict[str, Any] = {"window": None, "operators": problem.observer.operators or None}
    if method._ensemble and method._static_ensemble() is None:  # naming them includes parameters
        names = state_names(problem.initial, problem.frame, method.variables)
        options["variables"] = [str(name) for name in names]
    estimates_radius = method._ensemble and is_auto(getattr(method, "radius", None))
    if estimates_radius and not _needs_localization(problem, method):
        options["radius"] = None
    return method._with(**options)


def _needs_localization(problem: Problem, method: Method) -> bool:
    """Not without distances; nor, for a Kalman update, with members enough to span the state."""
    if not problem.frame.placed:
        return False
    if method.name in ("local_pf", "hybrid", "enoi") or problem.frame.member is None:
        return True
    members = problem.initial.sizes[problem.frame.member]
    names = state_names(problem.initial, problem.frame, method.variables)
    return members**2 <= sum(problem.initial.variables[name].size for name in names)


def analyse(
    problem: Problem, plan: Plan, state: xr.Dataset, step: Step, inflation: float = np.nan
) -> Analysed:
    """Options are estimated at the first chance, and kept. `inflation` is the last adaptive one."""
    tasks, seed = tasks_for(plan.background), int(problem.random(step).integers(2**63))
    plan = plan.with_options({**problem.estimated, "seed": seed})
    if plan.unknowns:
        found = estimate(tasks, plan)
        plan = plan.with_options(found)
        problem.estimated |= {name: getattr(plan.method, name) for name in found}
    if problem.observer.is_new(plan):
        plan.check()
    weight = np.clip(1 - len(step.rows) / _OBSERVATIONS_REMEMBERED, _LEAST_MEMORY, _MOST_MEMORY)
    memory = (1.0 if np.isnan(inflation) else inflation, float(weight))
    run = run_plan(tasks, plan, {}, False, memory)
    outcome, lifted = tasks.compute(run.outcome), settled(run.state)
    names = [*(layout.name for layout in plan.targets), *plan.parameters]
    analysis = restate(
        state, {name: problem.frame.lowered(lifted.variables[name]) for name in names}
    )
    after = moments(problem.observer.observe(lifted, step.rows, plan))
    fit = Fit(outcome.status, outcome.error, outcome.mean, outcome.spread, *after)
    return Analysed(analysis, fit, _figures(run, outcome))


def _figures(run: Run, outcome: Outcome) -> dict[str, Any]:
    plan, method, used = run.plan, run.plan.method, is_used(outcome.status)
    figures = dict(run.estimated)  # the adaptive inflation, if there is one
    if method._iterative:
        for case, report in run.tasks.compute(run.reports[0]).items():
            prefix = f"{case.variable}_" if case.variable and len(plan.cases) > 1 else ""
            figures |= {
                prefix + key: report[key] for key in ("cost", "gradient_norm") if key in report
            }
    # The Gaussian of the members alone, with independent errors, is not what the others assume.
    plain = method._ensemble and plan.static is None and "background_error" not in method._fields()
    altered = method.transforms or getattr(method, "obs_correlation", None) is not None
    if plain and not altered and used.any() and Status.SUPEROBBED not in outcome.status:
        members = outcome.members
        if members is None:
            members = run.tasks.compute(
                observe_all(run.tasks, plan, plan.background.dataset)
            ).background
        value, error = plan.matched.value[used], outcome.error[used]
        figures["log_evidence"] = ensemble_evidence(value, error, members[used])
    return figures


def forecast(problem: Problem, state: xr.Dataset, step: Step) -> xr.Dataset:
    """The model's, with its own draw of the model error for each member."""
    state = problem.model.run(state, step)
    if not step.moves or (root := problem.model_error) is None:
        return state
    noise = root.draw(problem.random(step, 1), state.sizes[problem.space.member])
    values = {}
    for name, field in problem.space.fields(noise, fill=0.0).items():
        variable = state.variables[name]
        values[name] = (variable.data + field.data).astype(variable.dtype)
    return settled(restate(state, values))


@dataclass(frozen=True, kw_only=True)
class Cycled(Filter):
    """An analysis method, with the options that concern the whole run copied from it."""

    _any_members: ClassVar[bool] = True
    _on_vectors: ClassVar[bool] = False
    _needs_errors: ClassVar[bool] = False  # the pipeline asks, and may estimate them

    inner: Method

    @classmethod
    def of(cls, inner: Method, model_error: Any) -> "Cycled":
        if inner.times != "separate":
            raise XdaError("times does not apply to cycle, which analyses one time after another.")
        shared = {name: getattr(inner, name) for name in ("obs_error", "variables", "operators")}
        return cls(
            inner=inner, model_error=model_error, window=inner.window, seed=inner.seed, **shared
        )

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    @property
    def _shown(self) -> Method:
        return self.inner

    def _start(self, problem: Problem) -> Memory:
        if self.model_error is not None and problem.frame.member is None:
            raise XdaError(
                f"model_error is drawn for each member, but initial has none. Leave it out for "
                f"{self.name}, or use a method that carries a covariance, such as 'kf'."
            )
        problem.model_error  # noqa: B018  (building it checks it)
        check_first_plan(problem, self._method(problem))
        return {"state": problem.initial, "inflation": np.array(np.nan)}

    def _method(self, problem: Problem) -> Method:
        return problem.once("method", lambda: for_cycling(problem, self.inner))

    def _forecast(self, problem: Problem, memory: Memory, step: Step) -> Memory:
        return {**memory, "state": forecast(problem, memory["state"], step)}

    def _analyse(self, problem: Problem, memory: Memory, step: Step) -> tuple[Memory, Report]:
        state = memory["state"]
        if not len(step.rows):
            return memory, Report(step, state, state)
        plan = problem.observer.plan(state, step.rows, self._method(problem), updates=True)
        done = analyse(problem, plan, state, step, float(memory["inflation"]))
        inflation = np.array(done.figures.get("inflation", memory["inflation"]))
        report = Report(step, state, done.state, done.fit, done.figures)
        return {"state": done.state, "inflation": inflation}, report


def check_first_plan(problem: Problem, method: Method) -> None:
    """Find the mistakes that coordinates and options show before the model first runs."""
    if (step := next((each for each in problem.steps if len(each.rows)), None)) is not None:
        state = restate(problem.initial, {}, step.time)
        plan = problem.observer.plan(state, step.rows, method, updates=True)
        if not plan.unknowns:
            plan.check()
    if method._needs_errors:
        problem.check_errors(estimable="background_error" in method._fields())
