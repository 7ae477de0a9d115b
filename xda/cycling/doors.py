"""`xda.cycle` and `xda.smooth`."""

import os
from typing import Any

import xarray as xr

from xda.cycling import loop
from xda.cycling.choosing import choose
from xda.cycling.forecasting import Function
from xda.cycling.problem import Problem
from xda.cycling.starting import initial_state
from xda.io import Source
from xda.methods import Method


def cycle(
    model: Function,
    initial: xr.Dataset,
    obs: Source,
    method: str | Method = "letkf",
    *,
    at: Any = None,
    until: Any = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> xr.DataTree:
    """Forecast, analyse, repeat.

    Parameters
    ----------
    model
        ``model(state, t0, t1) -> state`` on Datasets, members included.
    initial
        The state or ensemble to start from, with a scalar `time`: a number or a date.
    obs
        Observations with a time, in any form that `analyze` takes.
    method, options
        Any analysis method or filter, and its options.
    at
        The times of the analyses, each with the observations nearest to it. By default, the
        observations' own times.
    until
        When to stop. Past the last observation, forecasts go on at the usual interval.
    store
        A folder that takes each cycle as it ends. The same call resumes from there.
    progress
        Whether to show a progress bar. By default, only in a terminal.

    Returns
    -------
    xarray.DataTree
        `forecast` and `analysis` along time, `observations`, and `diagnostics`.
    """
    initial = initial_state(initial)
    chosen = choose(method, options, "cycle", initial)
    return loop.run(Problem(model, initial, obs, chosen, "cycle", at, until), store, progress)


def smooth(
    model: Function,
    initial: xr.Dataset,
    obs: Source,
    method: str | Method = "enks",
    *,
    at: Any = None,
    until: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> xr.DataTree:
    """Estimate the state at each time from later observations too.

    Arguments and result are those of `cycle`, with the initial time in front. `analysis` is the
    smoothed state, and `forecast` the prior from which the method set out at each time.
    """
    initial = initial_state(initial)
    chosen = choose(method, options, "smooth", initial)
    return loop.run(Problem(model, initial, obs, chosen, "smooth", at, until), None, progress)
