"""Gathering each step's report into the result."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xda.arrays import Array
from xda.cycling import statistics
from xda.cycling.problem import Problem
from xda.cycling.states import same
from xda.cycling.steps import Fit, Report, Step
from xda.observations.status import Status, flag_attributes, is_used
from xda.pipeline.results import FORMAT_VERSION, options_as_json

_MEANINGS = {
    "error": "standard deviation of the observation's error",
    "background": "mean of H(forecast)",
    "background_spread": "spread of H(forecast), inflated",
    "analysis": "mean of H(analysis)",
    "analysis_spread": "spread of H(analysis)",
}


class Shelf(Protocol):
    """Where the fields of each step are kept."""

    def keep(self, report: Report) -> None: ...

    def series(self, group: str, count: int) -> xr.Dataset:
        """The first `count` steps of "forecast", "analysis" or "errors", along a bare time."""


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
    def __init__(self, problem: Problem) -> None:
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


class Recorder:
    def __init__(self, problem: Problem, shelf: Shelf) -> None:
        self._problem, self._shelf, self._matched = problem, shelf, problem.observer.matched
        count, status = len(self._matched.value), self._matched.status
        waiting = np.where(is_used(status), Status.OUTSIDE_TIME, status).astype(np.int8)
        self.fit = Fit(waiting, self._matched.error.copy(), *np.full((4, count), np.nan))
        self._cycle = np.full(count, -1)
        self._figures: list[Mapping[str, float | Array]] = []
        analyses = sum(len(step.rows) > 0 for step in problem.steps)
        self._watch = statistics.DivergenceWatch(self._matched, analyses, problem.estimated)
        self._has_fitted = False

    @property
    def count(self) -> int:
        return len(self._figures)

    def add(self, report: Report) -> None:
        self._shelf.keep(report)
        self.note(report.step, report.fit, report.figures)

    def note(self, step: Step, fit: Fit | None, figures: Mapping[str, float | Array]) -> None:
        """All but the fields."""
        assert step.index == self.count, "a method must report its steps in order"
        self._figures.append(figures)
        self._cycle[step.rows] = step.index
        if fit is not None:
            if not self._has_fitted:
                statistics.check_first_fit(self._matched, step, fit, self._problem.initial)
            self._has_fitted = True
            for whole, own in zip(self.fit, fit, strict=True):
                whole[step.rows] = own
            if self._problem.method._sequential:
                self._watch.see(step, fit)

    def tree(self, advise: bool) -> xr.DataTree:
        problem = self._problem
        times = np.array([step.time for step in problem.steps[: self.count]])
        time = {"time": xr.Variable("time", times, problem.initial["time"].attrs)}
        groups = {
            name: self._shelf.series(name, self.count).assign_coords(time)
            for name in ("forecast", "analysis")
        }
        groups["observations"] = self._observations()
        groups["diagnostics"] = self._diagnostics(advise).assign_coords(time)
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=self._attributes()), **groups})

    def _attributes(self) -> dict[str, Any]:
        method = self._problem.method._shown
        estimates = {
            f"xda_{option}": json.dumps(dict(value)) if isinstance(value, Mapping) else value
            for option, value in self._problem.estimated.items()
        }
        return {
            "xda_format_version": FORMAT_VERSION,
            "xda_method": method.name,
            "xda_options": options_as_json(method),
            **estimates,
        }

    def _observations(self) -> xr.Dataset:
        columns = {name: (getattr(self.fit, name), meaning) for name, meaning in _MEANINGS.items()}
        columns = {
            "value": (self._matched.value, "observed value"),
            **columns,
            "used": (is_used(self.fit.status), "whether it was assimilated"),
            "cycle": (self._cycle, "index of its time in the result; -1 for none"),
        }
        own = {
            name: xr.Variable("obs", values, {"long_name": meaning})
            for name, (values, meaning) in columns.items()
        }
        own["status"] = xr.Variable("obs", self.fit.status, flag_attributes())
        hidden = ("value", "error", *["x"] * (not self._problem.frame.placed))
        riding = {
            f"input_{name}" if name in own else name: variable
            for name, variable in self._matched.table.variables.items()
            if name not in hidden
        }
        return xr.Dataset(riding | own)

    def _diagnostics(self, advise: bool) -> xr.Dataset:
        seen, sites = (self._matched, self.fit, self._cycle), self._problem.observer.sites
        figures = statistics.by_time(*seen, self.count) | _stacked(self._figures)
        figures["innovation_autocorrelation"] = statistics.whiteness(*seen, sites, advise)
        errors, initial = self._shelf.series("errors", self.count), self._problem.initial
        coords = {
            name: each.variable
            for name, each in initial.coords.items()
            if each.dims and set(each.dims) <= set(errors.dims)
        }
        coords["variable"] = xr.Variable("variable", np.array(self._matched.names, dtype=str))
        return xr.Dataset({**figures, **errors.variables}, coords)  # type: ignore[dict-item, unused-ignore]


def _stacked(figures: Sequence[Mapping[str, float | Array]]) -> dict[str, xr.Variable]:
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
