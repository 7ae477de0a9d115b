"""The one time loop."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr

from xda.cycling.forecasting import ModelFailure
from xda.cycling.problem import Problem
from xda.cycling.recording import InMemory, Recorder
from xda.cycling.store import Store
from xda.errors import XdaWarning
from xda.observations.plausibility import report_dropped


def run(
    problem: Problem, folder: str | os.PathLike[str] | None, progress: bool | None
) -> xr.DataTree:
    method = problem.method
    with _each_warning_once():
        memory, windows = method._start(problem), method._windows(problem)
        store = None if folder is None else Store(folder, problem)
        recorder = Recorder(problem, store or InMemory(problem))
        if store is not None and (saved := store.resume(recorder, windows)) is not None:
            memory = saved
        try:
            with _progress_bar(progress, len(problem.steps), recorder.count) as advance:
                for steps in [each for each in windows if each[0].index >= recorder.count]:
                    memory, reports = method._advance(problem, memory, steps)
                    for report in reports:
                        recorder.add(report)
                    if store is not None:
                        store.complete(steps, memory)
                    advance(len(steps))
            for report in method._finish(problem, memory):
                recorder.add(report)
        except ModelFailure as failure:
            if recorder.count:
                failure.result = recorder.tree(advise=False)
                failure.add_note(
                    f"The {recorder.count} finished cycles are in this error's .result."
                )
            raise
    report_dropped(recorder.fit.status)
    return recorder.tree(advise=method._sequential and len(windows) == len(problem.steps))


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Dropped observations are counted at the end; other warnings differ only in their numbers."""
    seen: set[str] = set()
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_first(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            kind = re.sub(r"[-+]?\d[\d.,:e+-]*", "", str(message))
            if category is not XdaWarning or kind not in seen:
                seen.add(kind)
                show(message, category, *rest)

        warnings.filterwarnings("ignore", r"Dropped [\d,]+ of", XdaWarning)
        warnings.showwarning = show_first  # type: ignore[assignment]
        yield


@contextmanager
def _progress_bar(shown: bool | None, total: int, done: int) -> Iterator[Callable[[int], None]]:
    if not (shown or (shown is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(
        *columns, console=Console(stderr=True), transient=shown is None, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Cycling", total=total, completed=done)
        yield lambda count: bar.advance(task, count)
