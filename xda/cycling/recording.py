"""Gathering each step's report into the result."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xda.arrays import Array
from xda.cycling.analyses import FIT
from xda.cycling.problem import CycleProblem
from xda.cycling.statistics import DivergenceWatch, by_time, check_first_fit, whiteness
from xda.labelled import Variable
from xda.methods.in_time import Report, Step
from xda.observations.plausibility import report_dropped
from xda.observations.table import Observations, Status
from xda.pipeline import results
from xda.pipeline.results import observation_table
from xda.state.copies import same


class Keeper(Protocol):
    """Where the fields of each step are kept."""

    def keep(self, report: Report) -> None: ...

    def series(self, group: str, count: int) -> xr.Dataset:
        """What is kept of `count` steps of "forecast", "analysis" or "errors", on a bare time."""


class Changes:
    """Which variables of a group need a time dimension."""

    def __init__(self, first: xr.Dataset, describing: Sequence[Hashable]) -> None:
        self.first = first
        self.names = {name for name in first.data_vars if name not in describing}
        self.names |= {"weight"} & set(first.variables)

    def see(self, state: xr.Dataset) -> None:
        ours, theirs = self.first.variables, state.variables
        steady = (name for name in ours if name not in self.names and name != "time")
        self.names |= {name for name in steady if not same(ours[name], theirs[name])}

    def along_time(self, arrays: Mapping[Hashable, Any]) -> xr.Dataset:
        first = self.first.drop_vars("time", errors="ignore")
        variables = {
            name: xr.Variable(("time", *each.dims), arrays[name], each.attrs)
            if name in arrays
            else each
            for name, each in first.variables.items()
        }
        coords = {name: variables.pop(name) for name in first.coords}
        attrs = {key: each for key, each in first.attrs.items() if not str(key).startswith("xda_")}
        return xr.Dataset(variables, coords, attrs)


class InMemory:
    def __init__(self, problem: CycleProblem) -> None:
        self._describing = problem.frame.describing
        self._states: dict[str, list[Any]] = {"forecast": [], "analysis": [], "errors": []}

    def keep(self, report: Report) -> None:
        for group, states in self._states.items():
            states.append(getattr(report, group))

    def series(self, group: str, count: int) -> xr.Dataset:
        states = self._states[group][:count]
        if group == "errors":
            fields = {name: each for state in states for name, each in state.items()}
            blank = {name: each * np.nan for name, each in fields.items()}
            changes, variables = Changes(xr.Dataset(fields), ()), [blank | each for each in states]
        else:
            changes, variables = Changes(states[0], self._describing), [s.variables for s in states]
            for state in states:
                changes.see(state)
        stacked = {
            name: np.stack([each[name].data for each in variables]) for name in changes.names
        }
        return changes.along_time(stacked)


def blank_fit(table: Observations) -> Observations:
    waiting = np.where(table.used, Status.OUTSIDE_TIME, table.status).astype(np.int8)
    blank = {name: np.full(len(table), np.nan) for name in FIT}
    return table.assign(**blank).assign(
        status=waiting, error=table.error.copy(), cycle=np.full(len(table), -1)
    )


class Recorder:
    def __init__(
        self, problem: CycleProblem, keeper: Keeper, windows: Sequence[Sequence[Step]]
    ) -> None:
        self._problem, self._keeper, table = problem, keeper, problem.observer.table
        self.table = blank_fit(table)
        self._figures: list[Mapping[str, float | Array]] = []
        # Later forecasts within a window have not seen its earlier observations.
        firsts = (next((step.index for step in steps if len(step.rows)), None) for steps in windows)
        self._watched = set(firsts) - {None} if problem.method._sequential else set()
        self._watch = DivergenceWatch(table, len(self._watched), problem.learning)
        self._has_fitted = False

    @property
    def count(self) -> int:
        return len(self._figures)

    def add(self, reports: Sequence[Report]) -> None:
        for each in reports:
            self._keeper.keep(each)
            self.note(each.step, each.fit.columns if each.fit else None, each.figures)

    def note(
        self, step: Step, fit: Mapping[str, Array] | None, figures: Mapping[str, float | Array]
    ) -> None:
        """All but the fields."""
        assert step.index == self.count, "a method must report its steps in order"
        self._figures.append(figures)
        self.table["cycle"][step.rows] = step.index
        if fit is None:
            return
        for name in FIT:
            self.table[name][step.rows] = fit[name]
        own = self.table.take(step.rows)
        if not self._has_fitted:
            check_first_fit(own, step.time, self._problem.initial)
        self._has_fitted = True
        if step.index in self._watched:
            self._watch.see(step, own)

    def tree(self, advise: bool) -> xr.DataTree:
        problem = self._problem
        times = np.array([step.time for step in problem.steps[: self.count]])
        time = {"time": xr.Variable("time", times, problem.initial["time"].attrs)}
        groups = {}
        for name in ("forecast", "analysis"):
            kept = self._keeper.series(name, self.count)
            groups[name] = kept.assign_coords(time=time["time"][-kept.sizes["time"] :])
        groups["observations"] = self._observations()
        groups["diagnostics"] = self._diagnostics(advise).assign_coords(time)
        estimated = problem.natural_bounds | problem.learning.record
        return results.tree(problem.method._shown, estimated, groups)

    def report_dropped(self) -> None:
        report_dropped(self.table.status)

    def _observations(self) -> xr.Dataset:
        columns = {name: self.table[name] for name in (*FIT, "cycle")}
        observations = observation_table(self.table, columns, before="forecast")
        return observations if self._problem.frame.placed else observations.drop_vars("x")

    def _innovations(self, advise: bool) -> tuple[dict[str, Variable], Sequence[str]]:
        """Their figures, and the variables along which those lie."""
        seen, sites = (self.table, self.table["cycle"]), self._problem.observer.sites
        colour = {"innovation_autocorrelation": whiteness(*seen, sites, advise)}
        return by_time(*seen, self.count) | colour, self.table.names

    def _diagnostics(self, advise: bool) -> xr.Dataset:
        figures, names = self._innovations(advise)
        figures |= _stacked(self._figures)
        errors, initial = self._keeper.series("errors", self.count), self._problem.initial
        coords = {
            name: each.variable
            for name, each in initial.coords.items()
            if each.dims and set(each.dims) <= set(errors.dims)
        }
        coords["variable"] = xr.Variable("variable", np.array(names, dtype=str))
        return xr.Dataset({**figures, **errors.variables}, coords)  # type: ignore[dict-item, unused-ignore]


def _stacked(figures: Sequence[Mapping[str, float | Array]]) -> dict[str, Variable]:
    """Numbers along time, and histories along (time, iteration); NaN where there are none."""
    names = {name: np.ndim(value) for each in figures for name, value in each.items()}
    longest = max((np.size(v) for each in figures for v in each.values() if np.ndim(v)), default=0)
    tables = {
        name: np.full((len(figures), longest if ndim else 1), np.nan)
        for name, ndim in names.items()
    }
    for index, each in enumerate(figures):
        for name, value in each.items():
            tables[name][index, : np.size(value)] = value
    return {
        name: xr.Variable(("time", "iteration"), table)
        if names[name]
        else xr.Variable("time", table[:, 0])
        for name, table in tables.items()
    }
