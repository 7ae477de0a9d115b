"""A forecast that stops within its window: to meet observations, or to take an increment."""

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.cycling.timetable import legs
from xda.methods.in_time import Report, Step
from xda.state.copies import restate

if TYPE_CHECKING:
    from xda.cycling.problem import CycleProblem


def observed_on_the_way(
    run: CycleProblem, state: xr.Dataset, step: Step
) -> tuple[xr.Dataset, Floats]:
    """The forecast, and H (row, member) at each row's own time: linear between two stops."""
    parts, table = run.timing.stops, run.observer.table.take(step.rows)
    since = run.timing.since_start(table) - (step.elapsed - step.interval)
    place = np.round(since / step.interval * parts, 9).clip(0, parts)
    values = np.zeros((len(table), run.frame.background.members))
    for stop, now in enumerate(_states(run, state, step, parts)):
        weight = 1 - np.abs(place - stop)
        if (near := np.flatnonzero(weight > 0)).size:
            values[near] += weight[near, None] * run.observer.observe(now, step.rows[near])
        if run.members is not None:
            run.members.release(state, now)
    return now, values


def _states(run: CycleProblem, state: xr.Dataset, step: Step, parts: int) -> Iterator[xr.Dataset]:
    yield state
    for leg in legs(step, parts):
        yield (state := run.model.run(state, leg))


def fed_gradually(
    run: CycleProblem,
    start: xr.Dataset,
    forecast: xr.Dataset,
    done: Report,
    bounds: Mapping[Hashable, tuple[float, float]],
) -> xr.Dataset:
    """The window once more, with an equal share of the increment after each part of it.

    This is the incremental analysis update. `forecast` is without the draws of model error.
    """
    parts, state, step, analysis = run.timing.shares, start, done.step, done.analysis
    shares = {
        name: ((analysis.variables[name] - forecast.variables[name]) / parts).fillna(0)
        for name in run.frame.background.estimable
        if analysis.variables[name].data is not forecast.variables[name].data
    }
    if run.members is not None:
        run.members.rewind()
    for leg in legs(step, parts):
        state, values = run.model.run(state, leg), {}
        for name, share in shares.items():
            old = state.variables[name]
            new = (old + share).clip(*bounds[name]) if name in bounds else old + share
            values[name] = new.where(share != 0, old).astype(old.dtype).data
        state = run.model.settled(restate(state, values))
        if run.members is not None:
            run.members.release(forecast, done.forecast, analysis, state)
    return state
