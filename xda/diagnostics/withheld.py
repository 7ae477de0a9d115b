"""Predictions of observations that the analysis was not shown, for the report's headline."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.arrays import Array, Floats, Integers
from xda.diagnostics.result import Result
from xda.errors import XdaError, XdaWarning
from xda.methods.families import AnalysisMethod, analysis_method
from xda.observations.matching import match
from xda.observations.table import Observations, Status, is_used, label
from xda.options import AUTO
from xda.pipeline.analysis import read
from xda.pipeline.results import COLUMNS
from xda.state.space import StateSpace, recognise
from xda.tuning.cross_validation import cross_validate

STATION_COLUMNS = ("station", "station_id", "stid", "platform", "platform_number", "id", "name")
_FOLDS = 5
_FEWEST_STATIONS = 10  # fewer names are those of networks or instruments
_MOST_VALUES = 200_000_000  # of a background that is rebuilt in memory
_KEPT = ("bounds", "transforms", "long_share")  # estimates that "auto" does not ask for alone
_TRACK_GAP = 100  # usual steps in time, after which a new pass begins
_BY_SITE = (
    "The sites, or the passes of a track, were dealt into {} groups. The analysis was repeated "
    "without each, with its estimates made anew. This says nothing of places far from any site."
)
_CURE = (
    "To measure its skill, run xda analyze with --report, or give report() the result of "
    "cross_validate as withheld=."
)


class Withheld(NamedTuple):
    predicted: Floats | None  # for each row of the result
    remark: str  # how they were made, or why there are none
    sites: Integers | None = None  # rows with the same number may share their errors


def by_repeating(background: StateSpace, source: xr.Dataset, method: AnalysisMethod) -> Withheld:
    """From the analysis's own inputs. Each fold estimates anew what was left out."""
    try:
        table = _by_site(background, read(source, background, method), method)
    except XdaError as error:
        return Withheld(None, f"No observations could be withheld: {error}")
    return Withheld(table["analysis"].values, _BY_SITE.format(_count(table)), table["site"].values)


def from_table(result: Result, table: xr.Dataset) -> Withheld:
    """From the user's own cross-validation."""
    is_alike = (
        isinstance(table, xr.Dataset)
        and {"fold", "value", "background", "analysis"} <= set(table.variables)
        and table["value"].shape == result.used.shape
        and np.allclose(table["value"], result.column("value"), equal_nan=True)
    )
    if not is_alike:
        raise XdaError(
            "withheld must be what ds.xda.cross_validate returns for the same observations, in "
            "the same order, as the result's."
        )
    return Withheld(table["analysis"].values, f"They were withheld in {_count(table):,} folds.")


def from_result(result: Result) -> Withheld:
    """A single field is its analysis less its increment, so its analysis can be repeated."""
    if result.is_withheld:
        return from_table(result, result.table)
    status, predicted = result.column("status"), np.full(len(result.used), np.nan)
    rows = np.flatnonzero(result.used | (status >= Status.OUT_OF_RANGE))
    rows = rows[np.isfinite(result.column("background")[rows])]
    try:
        if not result.names or (background := _background(result)) is None:
            return Withheld(None, _CURE)
        own = [name for name in (*COLUMNS, "used") if name != "error"]
        source = result.table.isel(obs=rows).drop_vars(own, errors="ignore")
        method, unstated = _as_asked(result)
        source["error"] = source["error"].where(~source["variable"].isin(unstated))
        table = _by_site(background, match(source, background, (), None), method)
    except XdaError:  # a function, an array or an object is not saved among the options
        return Withheld(None, _CURE)
    scored = result.used[rows]
    before, size = result.column("background")[rows], np.abs(result.misfit("background")[rows])
    tolerance = 1e-3 * size[scored].mean()
    if not np.allclose(table["background"][scored], before[scored], rtol=1e-6, atol=tolerance):
        return Withheld(None, _CURE)
    sites = np.zeros(len(predicted), np.int64)
    predicted[rows], sites[rows] = table["analysis"].values, table["site"].values
    return Withheld(predicted, _BY_SITE.format(_count(table)), sites)


def _as_asked(result: Result) -> tuple[AnalysisMethod, list[str]]:
    """The method with its estimates undone, and the variables whose errors were among those."""
    options = result.options | {key: AUTO for key in result.estimated if key not in _KEPT}
    errors = result.estimated.get("obs_error", {})
    options["obs_error"] = None  # the table holds those that were given
    method = analysis_method(result.tree.attrs.get("xda_method", ""), options)
    return method, list(errors) if isinstance(errors, dict) else result.names


def _background(result: Result) -> StateSpace | None:
    if (
        result.members
        or result.is_cycled
        or result.options.get("operators")
        or result.options.get("ensemble")
    ):
        return None
    if not {"analysis", "diagnostics"} <= set(result.tree.children):
        return None
    analysis, fields = result.tree["analysis"].to_dataset(), result.tree["diagnostics"].variables
    changed = [name for name in analysis.data_vars if f"{name}_increment" in fields]
    if not 0 < sum(analysis[name].size for name in changed) <= _MOST_VALUES:
        return None
    for name in changed:
        after = analysis.variables[name].compute()
        increment = fields[f"{name}_increment"].set_dims(after.sizes).values
        analysis[name] = after.copy(data=after.values - np.nan_to_num(increment))
    return recognise(analysis)


def _by_site(background: StateSpace, table: Observations, method: AnalysisMethod) -> xr.Dataset:
    """A station's other times and levels would predict it too well, so they are withheld too."""
    sites = _sites(table)
    order = np.random.default_rng(method.seed).permutation(sites.max(initial=0) + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XdaWarning)  # the analysis itself has given them
        folds = order[sites] % _FOLDS
        found = cross_validate(background, table, method, folds)  # type: ignore[arg-type]
    return found.assign(site=("obs", sites))


def _sites(table: Observations) -> Integers:
    """By place. A platform that moves, such as a float, is one site if the table names it."""
    assert table.source is not None
    columns = {str(name).lower(): table.reported(str(name)) for name in table.source.variables}
    names = [label(own) for each in STATION_COLUMNS if (own := columns.get(each)) is not None]
    places = [own for each in ("lat", "lon", "x", "y") if (own := columns.get(each)) is not None]
    if not places:
        return names[0] if names else table.row
    sites = label(*places)
    if (passes := _passes(np.column_stack(places), sites, columns.get("time"))) is not None:
        return passes
    if not names or np.bincount(names[0]).max(initial=0) > len(table) / _FEWEST_STATIONS:
        return sites
    return _joined(sites, names[0])


def _passes(places: Array, sites: Integers, time: Array | None) -> Integers | None:
    """Stretches of a track, if most sites lie next to the one that was observed before or after."""
    from scipy.spatial import KDTree

    if time is None or time.dtype.kind not in "Mf" or places.dtype.kind not in "iuf":
        return None
    first = np.unique(sites, return_index=True)[1]
    first = first[np.isfinite(places[first]).all(axis=1) & np.isfinite(time[first])]
    first = first[np.argsort(time[first], kind="stable")]
    steps = np.diff(time[first]).astype(float)
    if len(first) < _FEWEST_STATIONS or not np.median(steps) > 0:
        return None
    nearest = np.ravel(KDTree(places[first]).query(places[first], k=[2])[1])
    if np.mean(np.abs(nearest - np.arange(len(first))) == 1) < 0.5:
        return None
    passes = np.append(0, np.cumsum(steps > _TRACK_GAP * np.median(steps)))
    if passes[-1] + 1 < _FOLDS:
        passes = np.arange(len(first)) * _FOLDS // len(first)
    of_site = np.zeros(sites.max() + 1, np.int64)
    of_site[sites[first]] = passes
    return of_site[sites]


def _joined(first: Integers, second: Integers) -> Integers:
    """Labels that are equal wherever either of these are."""
    from scipy.sparse import coo_array, csgraph

    size = len(first)
    links = coo_array((np.ones(size), (first, size + second)), shape=(2 * size, 2 * size))
    return label(csgraph.connected_components(links, directed=False)[1][first])


def _count(table: xr.Dataset) -> int:
    return int(label(table["fold"].values[is_used(table["status"].values)]).max(initial=-1)) + 1
