"""A run whose observations are read cycle by cycle."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.checks import check_on_fields
from xda.cycling.dated import DatedFiles
from xda.cycling.observer import Observer
from xda.cycling.problem import CycleProblem
from xda.cycling.recording import Recorder, blank_fit
from xda.cycling.statistics import DivergenceWatch
from xda.cycling.store import Store
from xda.cycling.summary import diagnostics_of, history
from xda.errors import XdaError
from xda.labelled import Variable
from xda.methods.in_time import Report, Step
from xda.observations.plausibility import report_dropped
from xda.observations.table import Status


class DatedProblem(CycleProblem):
    """Its observer holds one cycle's table. Before the run, that of the first cycle with a file."""

    is_dated = True

    def _timetable(self, obs: Any, reading: Mapping[str, Any]) -> list[tuple[Any, float, Any]]:
        timing = self.timing
        check_on_fields(self.method, "A pattern of files")
        if not timing.every:
            raise XdaError("A pattern of files needs every=, the time between two analyses.")
        self._files, self._reading = DatedFiles(obs, timing.origin), reading
        latest = self._files.latest
        if timing.until is None:
            last = Observer(
                self.frame, self._files.around(latest, latest), self.asked._shown, reading
            )
            since = timing.since_start(last.table)
            latest = float(since[np.isfinite(since)].max(initial=latest))
        table = [(*each, np.arange(0)) for each in timing.regular(latest)]
        first = min(int(self._files.first // timing.every), len(table) - 1)
        self._read(first, [])
        table[first] = *table[first][:2], np.arange(len(self.observer.table))
        return table

    def arrive(self, step: Step) -> Step:
        self._read(step.index, self.learning.observed)
        self.learning.observed = list(self.observer.table.names)
        self.lacking = self._without_errors()
        return replace(step, rows=np.arange(len(self.observer.table)))

    def _read(self, index: int, earlier: list[str]) -> None:
        timing = self.timing
        paths = self._files.around(index * timing.every, (index + 1) * timing.every)
        self.observer = Observer(self.frame, paths, self.asked._shown, self._reading)
        is_own = timing.slots(self.observer.table, self.method.window) == index
        self.observer.keep_only(np.flatnonzero(is_own), earlier)


class DatedRecorder(Recorder):
    """Each cycle's table goes to the store, and only its summary stays."""

    def __init__(self, problem: CycleProblem, store: Store) -> None:
        super().__init__(problem, store, [])
        self._store, self._statuses = store, np.zeros(len(Status), np.int64)
        self._watched = set(range(len(problem.steps)))
        self._watch = DivergenceWatch(self.table, len(problem.steps), problem.learning)

    def add(self, reports: Sequence[Report]) -> None:
        for each in reports:
            self.table = blank_fit(self._problem.observer.table)
            self._watch.follow(self.table)
            super().add([each])
            self._store.keep_observations(super()._observations(), each.step.index)
            self._statuses += np.bincount(self.table.status, minlength=len(Status))

    def report_dropped(self) -> None:
        report_dropped(np.arange(len(Status), dtype=np.int8).repeat(self._statuses))

    def _observations(self) -> xr.Dataset:
        return self._store.observations(self.count - 1)

    def _innovations(self, advise: bool) -> tuple[dict[str, Variable], Sequence[str]]:
        past = history(self._store.summaries[: self.count])
        return diagnostics_of(past), list(past["variable"].values)
