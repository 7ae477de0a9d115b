"""A cycle in short: a few numbers by which a store tells of its run, and the mean fields."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array, Floats
from xda.cycling.statistics import standardized
from xda.labelled import Variable
from xda.observations.table import Observations, Status
from xda.pipeline.results import deviation_field
from xda.state.angles import find_angles, nearest_to, unwrapped

_MEANINGS = {
    "used": "observations used",
    "dropped": "observations dropped",
    "innovation_mean": "mean of observed minus forecast",
    "innovation_rms": "RMS of observed minus forecast",
    "residual_rms": "RMS of observed minus analysis",
    "forecast_spread": "RMS spread of the forecast at the observations",
    "analysis_spread": "RMS spread of the analysis at the observations",
    "error": "RMS error of the observations",
    "innovation_ratio": "mean squared innovation over its expected value",
}
_PREFIX = "summary:"


def summary(fit: Observations, time: Any) -> dict[str, Array]:
    """As arrays for a store's figures."""
    fit = fit.where(fit.status != Status.UNKNOWN_VARIABLE)  # a wide table's other columns
    groups = dict(fit.by_variable())
    table = [_row(fit.take(rows)) for rows in groups.values()]
    is_plain = np.asarray(time).dtype != object
    return {
        f"{_PREFIX}time": np.array(time if is_plain else str(time)),
        f"{_PREFIX}names": np.array(list(groups), dtype=str),
        f"{_PREFIX}table": np.reshape(table, (len(groups), len(_MEANINGS))),
    }


def _row(fit: Observations) -> list[float]:
    used = fit.where(fit.used)
    if not len(used):
        return [0, len(fit), *[np.nan] * (len(_MEANINGS) - 2)]
    before, after = used.value - used.background, used.value - used.analysis
    sizes: list[Floats] = [before, after, used.background_spread, used.analysis_spread, used.error]
    rms = (float(np.sqrt(np.mean(each**2))) for each in sizes)
    ratio = float(np.mean(standardized(used) ** 2))
    return [len(used), len(fit) - len(used), float(before.mean()), *rms, ratio]


def mean_and_spread(state: xr.Dataset, member: Hashable | None) -> xr.Dataset:
    """In place of the members. Particles count by their weights."""
    if member not in state.dims:
        return state
    names = [name for name, each in state.data_vars.items() if member in each.dims]
    names = [name for name in names if state.variables[name].dtype.kind == "f"]
    turns, whole, own = find_angles(state, names), unwrapped(state, member, names), {}
    count = state.sizes[member]
    weight = state.variables.get("weight", xr.Variable([member], np.full(count, 1 / count)))
    for name in names:
        members = whole.variables[name]
        mean = (members * weight).sum([member], skipna=False)
        variance = ((members - mean) ** 2 * weight).sum([member], skipna=False)
        spread = (variance * count / max(count - 1, 1)) ** 0.5
        mean = (mean % turns[name] if name in turns else mean).astype(members.dtype)
        own[name] = xr.Variable(mean.dims, mean.data, members.attrs, members.encoding)
        own[f"{name}_spread"] = deviation_field(spread.astype(members.dtype), members, "spread")
    return state.drop_dims([member]).assign(own)


def increment(forecast: xr.Dataset, analysis: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
    """Of directions, the shorter way round."""
    turns, own = find_angles(analysis, names), {}
    for name in names:
        new = analysis.variables[name]
        change = new - forecast.variables[name]
        change = nearest_to(change, 0, turns[name]) if name in turns else change
        own[name] = deviation_field(change, new, "analysis minus forecast")
    return xr.Dataset(own, analysis.coords)


def pop_summary(figures: dict[str, Any]) -> dict[str, Array]:
    return {key: figures.pop(key) for key in list(figures) if key.startswith(_PREFIX)}


def history(summaries: Sequence[Mapping[str, Array]]) -> xr.Dataset:
    """Along time and variable."""
    names = list(dict.fromkeys(str(name) for each in summaries for name in each[f"{_PREFIX}names"]))
    table = np.full((len(_MEANINGS), len(summaries), len(names)), np.nan)
    table[:2] = 0
    for index, each in enumerate(summaries):
        columns = [names.index(name) for name in each[f"{_PREFIX}names"]]
        table[:, index, columns] = each[f"{_PREFIX}table"].T
    figures = {
        name: (("time", "variable"), values, {"long_name": meaning})
        for (name, meaning), values in zip(_MEANINGS.items(), table, strict=True)
    }
    times = np.array([each[f"{_PREFIX}time"] for each in summaries])
    return xr.Dataset(figures, {"time": times, "variable": np.array(names, dtype=str)})


def diagnostics_of(past: xr.Dataset) -> dict[str, Variable]:
    """The figures of `statistics.by_time`."""
    count = past["used"].sum("variable")
    ratio = (past["innovation_ratio"] * past["used"]).sum("variable", min_count=1) / count
    return {
        "n_obs": xr.Variable("time", count.values.astype(np.int64), past["used"].attrs),
        **{name: past[name].variable for name in ("innovation_mean", "innovation_rms")},
        "innovation_ratio": xr.Variable("time", ratio.values, past["innovation_ratio"].attrs),
    }
