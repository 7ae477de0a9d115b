"""`xda.cycle` and `xda.smooth`, and the one time loop."""

import inspect
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xda.covariance.base import BackgroundCovariance
from xda.covariance.roots import TooLarge
from xda.covariance.stated import is_whole
from xda.cycling.arrival import DatedProblem, DatedRecorder
from xda.cycling.checks import check_on_fields
from xda.cycling.dated import is_dated
from xda.cycling.external.ensemble import Members
from xda.cycling.external.program import Program
from xda.cycling.forecasting import ModelFunction
from xda.cycling.frame import Frame
from xda.cycling.problem import CycleProblem
from xda.cycling.recording import InMemory, Recorder
from xda.cycling.store import Store
from xda.cycling.store_files import checked_folder
from xda.cycling.timetable import Timing, initial_state, initial_time
from xda.errors import ModelFailure, XdaError, XdaWarning
from xda.io.collect import Source, read_observations
from xda.lengths import Duration
from xda.methods.base import Method, build, find, option_names
from xda.methods.cycled import Cycled, VectorOI, VectorVar3D, is_riccati
from xda.methods.in_time import TimeMethod
from xda.methods.oi import OI
from xda.methods.var3d import Var3D
from xda.observations.matching import without_errors
from xda.options import AUTO, check_choice, is_auto
from xda.pipeline.results import check_tree_names
from xda.progress import step, working
from xda.tuning.sampling import FEWEST

_ON_VECTORS: dict[type, type[VectorOI]] = {OI: VectorOI, Var3D: VectorVar3D}
_MOST_LEARNED = 20  # values of a state whose whole covariance is learned


def cycle(
    model: ModelFunction | Program,
    initial: Any,
    obs: Source,
    method: str | Method = "letkf",
    *,
    at: Any = None,
    until: Any = None,
    every: Duration | None = None,
    observe_every: Duration | None = None,
    increment_every: Duration | None = None,
    reading: Mapping[str, Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    keep: str = "members",
    increments: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> xr.DataTree:
    """Forecast, analyse, repeat.

    Parameters
    ----------
    model : callable or Program
        ``model(state, t0, t1) -> state`` on Datasets, members included; or a separate program.
    initial : xarray.Dataset, float or date
        The state or ensemble to start from, with a scalar `time`: a number or a date. For a
        `Program`, the time of its restart files.
    obs : path, pandas.DataFrame, xarray.Dataset or list
        Observations with a time, in any form that `analyze` takes. The files of a pattern such as
        ``"obs/{time:%Y%m%d}.csv"`` are read cycle by cycle.
    method : str or Method
        Any analysis method or filter.
    at : array_like, optional
        The times of the analyses, each with the observations nearest to it. By default, the
        observations' own times.
    until : float or date, optional
        When to stop. Past the last observation, forecasts go on at the usual interval.
    every : str or float, optional
        The time between analyses, as in ``"6 h"``. Each takes the observations since the last.
    observe_every : str or float, optional
        Stop the model this often, to compare observations with the forecast at their own times.
    increment_every : str or float, optional
        Run each window again, and add an equal share of the increment this often.
    reading : mapping, optional
        Keywords of `read_observations`, such as `rename`.
    store : path, optional
        A folder that takes each cycle as it ends. The same call resumes from there.
    keep : {"members", "mean", "latest"}
        Which fields the store keeps: all, each cycle's mean and spread, or the last cycle's.
    increments : bool
        Whether the store also takes each cycle's analysis minus forecast.
    progress : bool, optional
        Whether to show a progress bar. By default a long run counts its cycles, in a terminal or a
        notebook.
    **options
        The method's options, and `model_error`.

    Returns
    -------
    xarray.DataTree
        `forecast` and `analysis` along time, `observations`, and `diagnostics`.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> initial = xr.Dataset({"u": ("member", [-1.0, 0, 1])}, {"time": 0})
    >>> obs = pd.DataFrame({"time": [1, 2], "u": 3.0, "u_error": 1.0})
    >>> model = lambda state, t0, t1: state
    >>> xda.cycle(model, initial, obs, "etkf")["analysis"]["u"].mean("member").values.round(3)
    array([1.5, 2. ])
    """
    folder = checked_folder(store)
    _check_storing(model, obs, folder, keep, increments, every)
    with ExitStack() as stack:
        members = None
        if isinstance(model, Program):
            assert folder is not None
            _check_for_program(_built(method, options))
            members = Members(model, initial, folder, stack)
        frame = Frame(members.initial if members else initial_state(initial))
        within = {"observe_every": observe_every, "increment_every": increment_every}
        timing = Timing.of(initial_time(frame.initial), at, until, every=every, **within)
        kind = DatedProblem if is_dated(obs) else CycleProblem
        own: Any = members or model
        posed = partial(
            kind, own, frame, obs, use="cycle", timing=timing, reading=_checked(reading)
        )
        run = partial(_run, folder=folder, progress=progress, keep=keep, increments=increments)
        if not members and (whole := _on_whole_state(method, options, frame)) is not None:
            try:
                return run(posed(whole))
            except TooLarge:  # it shows before the model first runs
                if not frame.placed or is_riccati(whole.background_error):
                    raise
        problem = posed(built := _built(method, options))
        is_plain = not (members or problem.is_dated or timing.stops or timing.shares)
        if is_plain and (whole := _for_few_observations(built._shown, problem)) is not None:
            problem = posed(whole)
        return run(problem)


def smooth(
    model: ModelFunction,
    initial: xr.Dataset,
    obs: Source,
    method: str | Method = "enks",
    *,
    at: Any = None,
    until: Any = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> xr.DataTree:
    """Estimate the state at each time from later observations too.

    Parameters
    ----------
    model, initial, obs, at, until, progress
        As in `cycle`.
    method : str or Method
        A smoother, or a method of the 4D-Var family.
    store : path, optional
        A folder that takes each state once it is final. The same call reads a finished run from
        there. It resumes an unfinished one of "enks" or "es", and starts any other anew.
    **options
        The method's options.

    Returns
    -------
    xarray.DataTree
        As from `cycle`, with the initial time in front. `analysis` is the smoothed state, and
        `forecast` the prior from which the method set out at each time.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> initial = xr.Dataset({"u": ("member", [-1.0, 0, 1])}, {"time": 0})
    >>> obs = pd.DataFrame({"time": [1, 2], "u": 3.0, "u_error": 1.0})
    >>> model = lambda state, t0, t1: state
    >>> xda.smooth(model, initial, obs, "enks")["analysis"]["u"].mean("member").values.round(3)
    array([2., 2., 2.])
    """
    frame, built = Frame(initial_state(initial)), build(method, options, "smooth")
    assert isinstance(built, TimeMethod)
    if is_dated(obs):
        raise XdaError("smooth needs all observations at once. Give a list of files, no pattern.")
    timing = Timing(initial_time(frame.initial), at, until)
    problem = CycleProblem(model, frame, obs, built, use="smooth", timing=timing)
    return _run(problem, checked_folder(store), progress)


def _built(method: str | Method, options: Mapping[str, Any]) -> TimeMethod:
    own = issubclass(find(method, "cycle"), TimeMethod)
    built: Any = build(
        method, {key: each for key, each in options.items() if own or key != "model_error"}, "cycle"
    )
    return built if own else Cycled.of(built, options.get("model_error"))


def _check_storing(
    model: Any, obs: Any, folder: Path | None, keep: str, increments: bool, every: Any
) -> None:
    check_choice(increments, "increments", (False, True))
    check_choice(keep, "keep", ("members", "mean", "latest"))
    is_program = isinstance(model, Program)
    needs = {
        "A Program": is_program,
        "A pattern of files": is_dated(obs),
        "keep": keep != "members",
        "increments": increments,
    }
    for what in (what for what in needs if needs[what] and folder is None):
        raise XdaError(f"{what} needs store=, a folder for the run.")
    if is_program and every is None:
        raise XdaError('A Program needs every=, the time between two analyses, such as "6 h".')


def _check_for_program(method: TimeMethod) -> None:
    check_on_fields(method, "A Program")
    if method._shown._inflation.rotate:
        raise XdaError("rotate would part each member from the rest of its restart. Leave it out.")


def _checked(reading: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if not isinstance(reading, Mapping | None):
        raise XdaError(f"reading must hold keywords of read_observations; got {reading!r}.")
    for key in reading or ():
        check_choice(
            key, "A key of reading", list(inspect.signature(read_observations).parameters)[1:]
        )
    return reading or {}


def _on_whole_state(
    method: str | Method, options: Mapping[str, Any], frame: Frame
) -> VectorOI | None:
    """OI or 3D-Var on the state vector, where background_error is the covariance of that."""
    kind = _ON_VECTORS.get(find(method, "cycle"))
    options = {**(method._chosen() if isinstance(method, Method) else {}), **options}
    given = options.get("background_error", AUTO)
    if kind is None or given is None or is_auto(given):
        return None
    fits = frame.member is None and options.keys() <= set(option_names(kind))
    if isinstance(given, BackgroundCovariance):  # only the pipeline reads these of the observations
        needs = given._needs
        fits &= not (needs.time_scale or needs.columns or needs.names.get("influence"))
    # Values with no position are not correlated by their order, unless an option says so.
    return (
        kind(**options)
        if is_riccati(given) or (fits and (is_whole(given) or not frame.placed))
        else None
    )


def _for_few_observations(method: Method, problem: CycleProblem) -> VectorOI | None:
    """Too few at a time for a length scale may still teach a small state its covariance."""
    kind, frame = _ON_VECTORS.get(type(method)), problem.frame
    if kind is None or frame.member is not None or problem.method.model_error is not None:
        return None
    is_few = max(len(step.rows) for step in problem.steps) < FEWEST and not without_errors(
        problem.observer.table
    )
    is_small = (
        sum(frame.initial.variables[name].size for name in frame.background.estimable)
        <= _MOST_LEARNED
    )
    is_open = method._chosen().keys() <= set(option_names(kind)) - {"background_error"}
    return method._as(kind) if is_few and is_small and is_open else None


def _run(
    problem: CycleProblem,
    folder: Path | None,
    progress: bool | None,
    keep: str = "members",
    increments: bool = False,
) -> xr.DataTree:
    method = problem.method
    check_tree_names(problem.initial)
    with _each_warning_once(), ExitStack() as stack:
        memory, windows = problem.start(), method._windows(problem)
        store = None if folder is None else Store(folder, problem, stack, keep, increments)
        recorder = (
            DatedRecorder(problem, store)
            if store and problem.is_dated
            else Recorder(problem, store or InMemory(problem), windows)
        )
        memory = (store and store.resume(recorder, windows)) or memory
        with (
            _keeping_finished(recorder),
            _progress_bar(progress, len(problem.steps), recorder.count) as advance,
        ):
            left = [each for each in windows if each[0].index >= recorder.count]
            for window in left:
                steps = [problem.arrive(step) for step in window]
                memory, reports = method._advance(problem, memory, steps)
                recorder.add(reports)
                if store is not None and problem.use == "cycle":
                    memory = store.complete(steps, memory)
                advance(len(steps))
            recorder.add(method._finish(problem, memory) if left else [])
            if store is not None and problem.use == "smooth" and left:
                store.complete(problem.steps, {})
    recorder.report_dropped()
    return recorder.tree(advise=method._sequential and len(windows) == len(problem.steps))


@contextmanager
def _keeping_finished(recorder: Recorder) -> Iterator[None]:
    try:
        yield
    except ModelFailure as failure:
        if recorder.count:
            failure.result = recorder.tree(advise=False)
            failure.add_note(f"The {recorder.count} finished cycles are in this error's .result.")
        raise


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
    if not shown:
        with working("Cycling", shown is None), step("") as reword:

            def advance(count: int) -> None:
                nonlocal done
                done += count
                reword(f"{done:,} of {total:,} done")

            yield advance
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    with working("Cycling", shown=False), bar:  # which keeps the model's own calls quiet
        task = bar.add_task("Cycling", total=total, completed=done)
        yield lambda count: bar.advance(task, count)
