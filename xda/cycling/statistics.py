"""What the innovations say about a run. The tables have the columns of a fit."""

import warnings
from collections import deque
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats, Integers
from xda.cycling.learning import Learning
from xda.errors import warn
from xda.labelled import Variable
from xda.methods.base import Method
from xda.methods.in_time import Step
from xda.observations.plausibility import lacks_spread, units_advice
from xda.observations.table import Observations, is_used

_RECENT = 20  # analyses
_DIVERGED = 4.0  # innovations of twice the expected size
_COLOURED = 0.3


def standardized(fit: Observations) -> Floats:
    """Innovations in units of their expected size; NaN if unused, or if none is expected."""
    with np.errstate(invalid="ignore", divide="ignore"):
        z = (fit.value - fit.background) / np.hypot(fit.error, fit.background_spread)
    return np.where(fit.used, z, np.nan)


def check_first_fit(fit: Observations, time: Any, initial: xr.Dataset) -> None:
    """Mistakes in the set-up show at the first analysis, and should not wait for the run's end."""
    used = fit.where(fit.used)
    for name, rows in used.by_variable():
        has_units = name in initial.variables and "units" in initial.variables[name].attrs
        if has_units and (advice := units_advice(name, used.value[rows], used.background[rows])):
            warn(advice)
        elif lacks_spread(used.background_spread[rows], used.error[rows]):
            warn(
                f"The forecast for time {time} has no spread at the observations of {name!r}, "
                "so those change nothing. Give members that differ, a background_error above "
                "zero, or a model_error."
            )


class DivergenceWatch:
    """Warns, once and while the run goes on, when most recent innovations are far too large.

    A method that expects no size is held to half the scatter of the observed values themselves,
    or to their errors if those are larger.
    """

    def __init__(self, table: Observations, analyses: int, learning: Learning) -> None:
        self._table, self._learning = table, learning
        self._ratios: deque[float] = deque(maxlen=min(max(analyses, 5), _RECENT))
        self._warned = False

    @cached_property
    def _scatter(self) -> Floats:
        """For each row of the table; NaN where its variable's values are all the same."""
        groups = pd.Series(self._table.value).groupby(self._table.variable)
        scatter = groups.transform("std").to_numpy()
        return np.where(scatter > 0, scatter, np.nan)

    def follow(self, table: Observations) -> None:
        """Rows now count in this table."""
        self._table = table
        vars(self).pop("_scatter", None)

    def see(self, step: Step, fit: Observations) -> None:
        if has_no_spread := np.isnan(fit.background_spread).all():
            own = np.maximum(self._scatter[step.rows] / 2, np.nan_to_num(fit.error))
            fit = fit.assign(error=own, background_spread=0 * fit.value)
        z = standardized(fit)
        z = z[np.isfinite(z)]
        if self._warned or not z.size:
            return
        self._ratios.append(float(z @ z) / z.size)
        count = len(self._ratios)
        ratio = sorted(self._ratios)[(count - 1) // 3]
        if count == self._ratios.maxlen and ratio > _DIVERGED:
            self._warned = True
            fault = (
                "larger than the observed values' own scatter. Check the radius and the model."
                if has_no_spread
                else f"over {np.sqrt(ratio):.1f} times their expected size. Raise inflation, "
                "model_error or background_error, shorten the radius, and check obs_error."
            )
            if not self._learning.goes_on and (fitted := ", ".join(self._learning.options)):
                fault += f" Give {fitted}, which came from the first analysis alone."
            warn(
                f"The filter has diverged by time {step.time}: most of the last {count} analyses "
                f"had innovations {fault}"
            )


def check_collapse(method: Method, fit: Observations) -> None:
    """For members that are each analysed alone, with a stated covariance."""
    fit = fit.where(fit.used & (fit.analysis_spread > 0) & (fit.background_spread > 0))
    right = fit.background_spread * fit.error / np.hypot(fit.background_spread, fit.error)
    if len(fit) and (share := float(np.median(fit.analysis_spread / right))) < 0.2:
        warn(
            f"{method.name} draws every member to the same observations, and their spread there "
            f'has fallen to {share:.0%} of the analysis error. Use "hybrid" or "letkf", give '
            "model_error, or cycle the mean."
        )


def check_runaway(
    name: Hashable,
    member: Hashable,
    first: Variable,
    forecast: Variable,
    analysis: Variable,
) -> None:
    """One factor for all also widens what no observation narrows again."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of masked values
        start, before, after = (
            each.std([member], skipna=False).values.ravel() for each in (first, forecast, analysis)
        )
        high = np.nanquantile(after, 0.98)
        is_far = high > 1.5 * np.nanquantile(start, 0.98) and high > 3 * np.nanmedian(after)
        if is_far and np.median((after / before)[after >= high]) > 1.02:
            warn(
                f'inflation="adaptive" is running away where {name!r} is not observed: the spread '
                f"there has grown to {high:.3g}, against {np.nanmedian(after):.3g} elsewhere. Use "
                'inflation="auto".'
            )


def by_time(fit: Observations, cycle: Integers, count: int) -> dict[str, Variable]:
    """`cycle` is each row's place along time."""
    used, names = is_used(fit.status) & (cycle >= 0), max(len(fit.names), 1)
    cell, departure = (cycle * names + fit.variable)[used], (fit.value - fit.background)[used]

    def mean(values: Floats, where: Integers, size: int) -> Floats:
        number = np.bincount(where, minlength=size)
        return np.bincount(where, values, size) / np.where(number, number, np.nan)

    def table(values: Floats) -> Floats:
        return mean(values, cell, count * names).reshape(count, names)[:, : len(fit.names)]

    ratio = mean(standardized(fit)[used] ** 2, cycle[used], count)
    both = ("time", "variable")
    figures = {
        "n_obs": ("time", np.bincount(cycle[used], minlength=count), "observations used"),
        "innovation_mean": (both, table(departure), "mean of observed minus forecast"),
        "innovation_rms": (both, np.sqrt(table(departure**2)), "RMS of observed minus forecast"),
        "innovation_ratio": ("time", ratio, "mean squared innovation over its expected value"),
    }
    return {
        name: xr.Variable(dims, values, {"long_name": meaning})
        for name, (dims, values, meaning) in figures.items()
    }


def whiteness(fit: Observations, cycle: Integers, sites: Integers, advise: bool) -> Variable:
    """The correlation of each innovation with the one before it at the same site.

    An optimal filter's is zero (Kailath 1968). No mean is removed, so a bias shows too.
    """
    z = standardized(fit)
    rows = np.flatnonzero(np.isfinite(z))
    rows = rows[np.lexsort((cycle[rows], sites[rows]))]
    paired = (np.diff(sites[rows]) == 0) & (np.diff(cycle[rows]) > 0)
    earlier, later = z[rows[:-1][paired]], z[rows[1:][paired]]
    size = np.linalg.norm(earlier) * np.linalg.norm(later)
    r = float(earlier @ later / size) if size else np.nan
    enough = len(np.unique(cycle[rows])) >= _RECENT
    if advise and enough and abs(r) > max(_COLOURED, 4 / np.sqrt(max(len(later), 1))):
        cure = (
            "The forecast is trusted too much, or is biased: raise inflation or model_error."
            if r > 0
            else "The observations are trusted too much: raise obs_error, or lower model_error."
        )
        warn(f"The innovations are not white: each correlates with the last by {r:.2f}. {cure}")
    return xr.Variable((), r, {"long_name": "lag-one autocorrelation of the innovations"})
