"""Ensemble smoothers: the LETKF on states of several times."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xda import lengths
from xda.covariance.tapers import Taper
from xda.cycling.analysing import analyse, check_first_plan, for_cycling, forecast
from xda.cycling.base import Memory, TimeMethod
from xda.cycling.observing import observed
from xda.cycling.problem import Problem
from xda.cycling.states import restate, settled
from xda.cycling.steps import Fit, Report, Step
from xda.errors import XdaError
from xda.methods import Method
from xda.methods.letkf import LETKF
from xda.options import AUTO, check_count, check_number
from xda.pipeline.screening import moments

_SHARED = ("obs_error", "variables", "qc", "bounds", "operators", "radius", "taper", "max_obs")
_LAG = "xda_lag"


@dataclass(frozen=True, kw_only=True)
class EnsembleSmoother(TimeMethod):
    """radius, taper, max_obs, rotate: as in `letkf`. Localization is in space only.

    inflation: multiplies the anomalies of the forecast.
    """

    _doors: ClassVar[tuple[str, ...]] = ("smooth",)
    _ensemble: ClassVar[bool] = True
    _on_vectors: ClassVar[bool] = False

    radius: lengths.Length | None = AUTO
    taper: Taper = "gaspari_cohn"
    max_obs: int | None = None
    inflation: float = 1.0
    rotate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.inflation, "inflation", "the factor on anomalies")
        if self.transforms:
            raise XdaError(
                f"{self.name} cannot use transforms. Apply them to the state beforehand."
            )
        self._filter()

    def _filter(self) -> Method:
        return LETKF(rotate=self.rotate, **{name: getattr(self, name) for name in _SHARED})

    def _method(self, problem: Problem) -> Method:
        return problem.once("method", lambda: for_cycling(problem, self._filter()))

    def _start(self, problem: Problem) -> Memory:
        problem.model_error  # noqa: B018  (building it checks it)
        check_first_plan(problem, self._method(problem))
        return {"state": problem.initial, "held": []}


@dataclass(frozen=True, kw_only=True)
class ES(EnsembleSmoother):
    """The ensemble smoother (van Leeuwen and Evensen 1996): a free run, then one analysis."""

    name: ClassVar[str] = "es"
    _sequential: ClassVar[bool] = False

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        state = forecast(problem, memory["state"], steps[0])
        memory["held"].append(state)
        return {**memory, "state": state}, []

    def _finish(self, problem: Problem, memory: Memory) -> list[Report]:
        steps = problem.steps
        states: list[xr.Dataset] = memory["held"]
        everything = replace(steps[-1], rows=np.concatenate([step.rows for step in steps]))
        if not len(everything.rows):
            return [Report(step, state, state) for step, state in zip(steps, states, strict=True)]
        names = [name for name in states[0].data_vars if name not in problem.frame.describing]
        joined = xr.concat(states, "time", data_vars=names, coords="different", compat="equals")
        counts = [len(step.rows) for step in steps]
        method = self._method(problem)._with(times="joint", inflation=self.inflation)
        plan = problem.observer.plan_in_time(
            joined, everything.rows, joined["time"].values.repeat(counts), method
        )
        done, reports = analyse(problem, plan, joined, everything), []
        for step, state, end in zip(steps, states, np.cumsum(counts), strict=True):
            own = {name: done.state.variables[name][{"time": step.index}].data for name in names}
            fit = Fit(*(column[end - len(step.rows) : end] for column in done.fit))  # type: ignore[arg-type, unused-ignore]
            figures = done.figures if step is steps[-1] else {}
            reports.append(Report(step, state, restate(state, own), fit, figures))
        return reports


@dataclass(frozen=True, kw_only=True)
class EnKS(EnsembleSmoother):
    """The ensemble Kalman smoother (Evensen and van Leeuwen 2000).

    Each analysis applies its transforms to the earlier states too. These are not inflated again.

    lag: how many later times inform each state. None means all.
    """

    name: ClassVar[str] = "enks"

    lag: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lag is not None:
            check_count(self.lag, "lag", least=0)

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        (step,), held = steps, memory["held"]
        state = forecast(problem, memory["state"], step)
        held = (
            self._analysed(problem, held, state, step)
            if len(step.rows)
            else [*held, Report(step, state, state)]
        )
        state = held[-1].analysis
        final = (
            [_refitted(problem, held.pop(0))]
            if self.lag is not None and len(held) > self.lag
            else []
        )
        return {"state": state, "held": held}, final

    def _finish(self, problem: Problem, memory: Memory) -> list[Report]:
        return [_refitted(problem, each) for each in memory["held"]]

    def _analysed(
        self, problem: Problem, held: list[Report], state: xr.Dataset, step: Step
    ) -> list[Report]:
        method = self._method(problem)
        names: list[Any] = list(method.variables or ())
        past = {name: f"xda_past_{name}" for name in names if held}
        bounds = dict(self.bounds or {})
        bounds |= {past[name]: limits for name, limits in bounds.items() if name in past}
        method = method._with(variables=[*names, *past.values()], bounds=bounds or None)
        whole = self._inflated(problem, state, names).assign(
            {own: _stacked([each.analysis for each in held], name) for name, own in past.items()}
        )
        done = analyse(
            problem, problem.observer.plan(whole, step.rows, method, updates=True), whole, step
        )
        new = done.state.variables
        earlier = [
            replace(
                each,
                analysis=restate(
                    each.analysis, {name: new[own].data[lag].copy() for name, own in past.items()}
                ),
            )
            for lag, each in enumerate(held)
        ]
        analysis = restate(state, {name: new[name].data for name in names})
        return [*earlier, Report(step, state, analysis, done.fit, done.figures)]

    def _inflated(self, problem: Problem, state: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
        if self.inflation == 1:
            return state
        values, masks = {}, problem.frame.masks
        for name in names:
            x = state.variables[name]
            change = (self.inflation - 1) * (
                x - x.mean([problem.frame.member], skipna=False)
            ).fillna(0)
            for mask in masks(name):
                change = change * mask
            values[name] = (x + change).data.astype(x.dtype)
        return settled(restate(state, values))


def _stacked(states: list[xr.Dataset], name: Hashable) -> xr.Variable:
    first = states[0].variables[name]
    data = np.stack([state.variables[name].data for state in states])
    return xr.Variable((_LAG, *first.dims), data, first.attrs, first.encoding)


def _refitted(problem: Problem, report: Report) -> Report:
    """With H of the smoothed state in place of the filter's."""
    analysis = settled(report.analysis)
    if report.fit is None:
        return replace(report, analysis=analysis)
    plan = problem.observer.plan(analysis, report.step.rows, problem.method, updates=False)
    mean, spread = moments(observed(plan, plan.background.dataset))
    return replace(
        report, analysis=analysis, fit=report.fit._replace(analysis=mean, analysis_spread=spread)
    )
