"""Analyses between forecasts, through the pipeline."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.covariance.observation_errors import ObservationErrors
from xda.cycling.observer import Observer
from xda.cycling.retuning import Retuning
from xda.cycling.statistics import check_collapse, check_runaway
from xda.cycling.stops import fed_gradually, observed_on_the_way
from xda.kernels.members import moments
from xda.labelled import Variable
from xda.methods.families import AnalysisMethod
from xda.methods.in_time import Report, Step
from xda.observations.table import Observations, Status
from xda.options import is_auto
from xda.pipeline.analysis import Analysis, analyze
from xda.pipeline.plan import Plan
from xda.state.copies import restate, settled
from xda.tuning.estimation import report, rounded
from xda.tuning.sampling import cell_size, provisional

if TYPE_CHECKING:
    from xda.cycling.problem import CycleProblem

FIT = ("status", "error", "background", "background_spread", "analysis", "analysis_spread")


class Analyses:
    """The `Pipeline` of `xda.methods.in_time`."""

    def __init__(self, run: CycleProblem) -> None:
        self._run, self.frame, self.initial = run, run.frame, run.initial
        self.run_model = run.model.run  # a smoother's store puts its own in, to save forecasts
        # Of the latest forecast: its start and end, and H at the observations' own times.
        self._ends = run.initial, run.initial
        self._at_own_times: Floats = np.empty((0, 0))

    @property
    def observer(self) -> Observer:
        return self._run.observer

    @cached_property
    def _tuned(self) -> Retuning:
        return Retuning(self._run)

    def adopt(self, method: AnalysisMethod) -> AnalysisMethod:
        """The method as the pipeline is to see it, checked against the first observations."""
        return self._run.once("adopted", lambda: self._checked(self._for_pipeline(method)))

    def _for_pipeline(self, method: AnalysisMethod) -> AnalysisMethod:
        options: dict[str, Any] = {"window": None, "operators": self.observer.operators or None}
        if (B := method._covariance) is not None and method._ensemble:
            if B._static(self.frame.recognised(self.initial)[0]) is None:
                names = self.frame.background.estimated(method.variables)
                options["variables"] = [*map(str, names)]  # naming them includes parameters
            if is_auto(method._localization.radius) and not self._needs_localization(method):
                options["radius"] = None
        return method._with(**options)

    def _needs_localization(self, method: AnalysisMethod) -> bool:
        """Not without distances; nor for a Kalman update whose members can span the state."""
        background = self.frame.background
        if not self.frame.placed or method._always_localized or background.member is None:
            return self.frame.placed
        names = background.estimated(method.variables)
        return background.members**2 <= sum(self.initial.variables[name].size for name in names)

    def _checked(self, method: AnalysisMethod) -> AnalysisMethod:
        if (step := next((each for each in self._run.steps if len(each.rows)), None)) is not None:
            background, kind = self.frame.recognised(restate(self.initial, {}, step.time))
            plan = self.observer.plan(kind, background, self._table(step), method)
            if self._run.members is not None:
                self._run.members.check_updated(plan.updated)
            if not plan.unknowns:
                (provisional(plan) if method._inflation.is_estimated else plan).check()
        if method._needs_errors:
            self._run.check_errors(estimable="background_error" in method._needs.fields)
        return method

    def _table(self, step: Step) -> Observations:
        return self._run.with_learned_errors(self.observer.table.part(step.rows))

    def forecast(self, state: xr.Dataset, step: Step) -> xr.Dataset:
        """The model's, with its own draw of the model error for each member."""
        start = state
        if self._run.timing.stops and len(step.rows):
            state, self._at_own_times = observed_on_the_way(self._run, start, step)
        else:
            state = self.run_model(start, step)
        if self._run.timing.stops or self._run.timing.shares:
            self._ends = start, state
        if step.moves:
            self._tuned.see_forecast(start, state)
        if not step.moves or self._run.model_error is None:
            return state
        members, values = state.sizes[self._run.vector.member], {}
        noise = self._run.with_model_error(step, np.zeros((members, 1)))
        for name, own in self._run.vector.fields(noise, fill=0.0).items():
            variable = state.variables[name]
            values[name] = (variable.data + own.data).astype(variable.dtype)
        return self._run.model.settled(restate(state, values))

    def analyse(
        self,
        method: AnalysisMethod,
        state: xr.Dataset,
        step: Step,
        earlier: Mapping[Hashable, Variable] | None = None,
    ) -> Report:
        """`earlier` is as in `Plan`."""
        if not len(step.rows):
            return Report(step, state, state)
        (background, kind), table = self.frame.recognised(state), self._table(step)
        if self._run.timing.stops:
            at_end = self.observer.observe(self._ends[1], step.rows)
            table = table.assign(at_own_time=self._at_own_times, at_analysis_time=at_end)
        run = analyze(
            background,
            table,
            method,
            place=partial(self.observer.plan, kind),
            tune=partial(self._tuned, step, earlier or {}),
        )
        done = self._reported(step, state, run)
        if not self._run.timing.shares:
            return done
        (start, end), bounds = self._ends, run.plan.background.bounds
        return replace(done, analysis=fed_gradually(self._run, start, end, done, bounds))

    def analyse_together(
        self, method: AnalysisMethod, states: Sequence[xr.Dataset]
    ) -> list[Report]:
        """The states of all steps as one, with each observation taken to be at its step's time."""
        steps, counts = self._run.steps, [len(step.rows) for step in self._run.steps]
        whole = replace(steps[-1], rows=np.concatenate([step.rows for step in steps]))
        reports = [Report(step, state, state) for step, state in zip(steps, states, strict=True)]
        if not len(whole.rows):
            return reports
        names = [name for name in states[0].data_vars if name not in self.frame.describing]
        series = xr.concat(states, "time", data_vars=names, coords="different", compat="equals")
        table, times = (
            self.observer.table,
            np.resize(series["time"].values, len(self.observer.table)),
        )
        times[whole.rows] = series["time"].values.repeat(counts)
        assert table.source is not None
        table = replace(table, source=table.source.assign(time=("obs", times))).part(whole.rows)
        run = analyze(
            self.frame.lift(series),
            table.assign(step=np.arange(len(steps)).repeat(counts)),
            method._with(times="joint"),
            tune=partial(self._tuned, whole, {}),
        )
        done = self._reported(whole, series, run)
        for number, (step, end) in enumerate(zip(steps, np.cumsum(counts), strict=True)):
            own = {name: done.analysis.variables[name][{"time": number}].data for name in names}
            fit = done.fit.take(np.arange(end - len(step.rows), end)) if done.fit else None
            state, figures = states[number], done.figures if step is steps[-1] else {}
            reports[number] = Report(step, state, restate(state, own), fit, figures)
        return reports

    def _reported(self, step: Step, state: xr.Dataset, run: Analysis) -> Report:
        fit = run.tasks.compute(run.verdicts)
        run = replace(run, state=self._run.model.settled(run.state))
        changed = [
            name
            for name in state.data_vars
            if name in run.plan.updated or run.plan.method._inflation.rotate
        ]
        analysis = restate(
            state, {name: self.frame.lowered(run.state.variables[name]) for name in changed}
        )
        is_supplied = run.plan.operator.is_supplied
        members = (
            self.observer.observe(analysis, step.rows)
            if is_supplied
            else run.tasks.compute(run.observed())
        )
        after = _moments_at_own_times(members, run.plan.observations)
        figures, fit = _figures(run, fit), _with_analysis(fit.only(*FIT, "value"), *after)
        self._check(run.plan, state, analysis, fit)
        return Report(step, state, analysis, fit, figures | self._tuned.see_analysis(run, fit))

    def _check(
        self, plan: Plan, state: xr.Dataset, analysis: xr.Dataset, fit: Observations
    ) -> None:
        member, learning = self.frame.member, self._run.learning
        if self._run.members is not None:
            self._run.members.check_updated(plan.updated)
        if member is not None and plan.method._states_errors and plan.static is None:
            check_collapse(plan.method, fit)
        if member is not None and learning.adapted > 1 and learning.analyses % 4 == 3:
            for name in (name for name in plan.updated if name in self.initial.data_vars):
                own = (each.variables[name] for each in (self.initial, state, analysis))
                check_runaway(name, member, *own)

    def refitted(self, report: Report) -> Report:
        """With H of the report's own analysis."""
        analysis, fit = settled(report.analysis), report.fit
        if fit is not None:
            fit = _with_analysis(fit, *moments(self.observer.observe(analysis, report.step.rows)))
        return replace(report, analysis=analysis, fit=fit)

    def within_a_cell(self) -> float:
        """A radius that spares the next node: Cressman gives all of an increment in reach."""
        rows = next((step.rows for step in self._run.steps if len(step.rows)), None)
        if rows is None or not self.frame.placed:
            return 1.0
        background, table, H = self.observer.placed(self.initial, rows)
        self._run.learning.options["radius"] = radius = rounded(0.9 * cell_size(table, H)) or 1.0
        report(background, {"radius": radius})
        return float(radius)


def _with_analysis(fit: Observations, mean: Floats, spread: Floats) -> Observations:
    return fit.assign(analysis=mean, analysis_spread=spread)


def _moments_at_own_times(members: Floats, table: Observations) -> tuple[Floats, Floats]:
    """The analysis is of one time. Its increment and its narrowing are taken to hold earlier."""
    mean, spread = moments(members)
    if "at_own_time" not in table:
        return mean, spread
    (own, wide), (end, last) = moments(table["at_own_time"]), moments(table["at_analysis_time"])
    return mean + own - end, np.where(last > 0, spread * wide / np.where(last > 0, last, 1), wide)


def _figures(run: Analysis, fit: Observations) -> dict[str, Any]:
    plan, method = run.plan, run.plan.method
    figures: dict[str, Any] = {}
    if method._reports_iterations:
        for case, history in run.tasks.compute(run.passes[0].histories).items():
            prefix = f"{case.variable}_" if case.variable and len(plan.cases) > 1 else ""
            figures |= {prefix + key: each for key, each in history.items()}
    # The Gaussian of the members alone, with independent errors, is not what the others assume.
    plain = method._ensemble and plan.static is None and not plan.is_analytic
    altered = (
        method.transforms or method._obs_correlation is not None or Status.SUPEROBBED in fit.status
    )
    if plain and not altered and len(used := fit.where(fit.used)):
        figures["log_evidence"] = ObservationErrors(used.error).log_evidence(
            used.value, used.predicted
        )
    return figures
