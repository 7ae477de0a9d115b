"""Assembling what a run gives: the analysis, the observations' fate, and the diagnostics."""

import json
from collections import defaultdict
from collections.abc import Hashable, Mapping
from functools import reduce
from operator import add, getitem
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats
from xda.methods import Method
from xda.observations.status import flag_attributes, is_used
from xda.pipeline.pipeline import Run
from xda.pipeline.screening import Case, moments
from xda.pipeline.tasks import Promise
from xda.state.space import Layout

FORMAT_VERSION = 1
_LONGEST_HISTORY = 1001
_PACKING = ("dtype", "scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
_ROUNDING = ("least_significant_digit", "significant_digits", "quantize_mode")


def analysis(run: Run) -> xr.Dataset:
    result = run.state.copy()
    for layout in run.plan.targets:
        _unpack(result.variables[layout.name])
    # An earlier analysis's record would be wrong for this one.
    kept = {key: value for key, value in result.attrs.items() if not str(key).startswith("xda_")}
    result.attrs = kept | estimates(run)
    return result


def estimates(run: Run) -> dict[str, Any]:
    """As attributes, which cannot hold a mapping but as JSON."""
    return {
        f"xda_{option}": json.dumps(dict(value)) if isinstance(value, Mapping) else value
        for option, value in run.estimated.items()
    }


def _unpack(variable: xr.Variable) -> None:
    """The background's packing fits only the background's range, so saving would wrap around."""
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if stored.kind != "f" or "scale_factor" in encoding or "add_offset" in encoding:
        # Ranges of a packed variable are in packed units, and readers mask what lies beyond them.
        variable.attrs = {key: each for key, each in variable.attrs.items() if key not in _RANGES}
        encoding = {key: each for key, each in encoding.items() if key not in _PACKING}
    variable.encoding = {key: each for key, each in encoding.items() if key not in _ROUNDING}


def record(run: Run) -> dict[str, Any]:
    """Attributes that say how a saved result was made."""
    return {
        "xda_format_version": FORMAT_VERSION,
        "xda_method": run.plan.method.name,
        "xda_options": options_as_json(run.plan.method),
        **estimates(run),
    }


def options_as_json(method: Method) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, np.generic) and not isinstance(value, np.timedelta64):
            return value.item()
        if isinstance(value, xr.DataArray) or (isinstance(value, np.ndarray) and value.ndim > 1):
            return "<array>"
        if isinstance(value, np.ndarray):
            return value.tolist()
        return (
            dict(value)
            if isinstance(value, Mapping)
            else "<function>"
            if callable(value)
            else str(value)
        )

    return json.dumps(method._options(), default=plain)


def observations(run: Run, analysed: Promise = None) -> xr.Dataset:
    """`analysed` is `run.observed_analysis()`, for a caller who needs that as well."""
    tasks, matched = run.tasks, run.plan.matched

    def column(promise: Promise, dtype: type, meaning: str) -> xr.Variable:
        data = tasks.join({(0,): promise}, ((len(matched.value),),), dtype)
        return xr.Variable("obs", data, {"long_name": meaning})

    status, error, mean, spread = (tasks.add("column", getitem, run.outcome, i) for i in range(4))
    observed = tasks.add(
        "moments", moments, run.observed_analysis() if analysed is None else analysed
    )
    after = [tasks.add("column", getitem, observed, i) for i in range(2)]
    own = {
        "value": xr.Variable("obs", matched.value, {"long_name": "observed value"}),
        "error": column(error, np.float64, "standard deviation of the observation's error"),
        "background": column(mean, np.float64, "mean of H(background)"),
        "analysis": column(after[0], np.float64, "mean of H(analysis)"),
        "background_spread": column(spread, np.float64, "spread of H(background), inflated"),
        "analysis_spread": column(after[1], np.float64, "spread of H(analysis)"),
        "used": column(tasks.add("used", is_used, status), np.bool_, "whether it was assimilated"),
        "status": column(status, np.int8, ""),
    }
    own["status"].attrs = flag_attributes()
    riding = {}
    for name, variable in matched.table.variables.items():
        if name not in ("value", "error"):
            riding[f"input_{name}" if name in own else name] = _savable(variable)
    return xr.Dataset(riding | own)


def _savable(column: xr.Variable) -> xr.Variable:
    """xarray cannot write cftime dates with gaps, so those become text."""
    if column.dtype != object or not (gaps := pd.isna(column.values)).any():
        return column
    return column.copy(data=np.where(gaps, "", column.values.astype(str)))


def diagnostics(run: Run) -> xr.Dataset:
    dataset = run.plan.background.dataset
    variables: dict[Hashable, xr.Variable] = {}
    sharing: dict[object, list[Layout]] = defaultdict(list)
    for layout in run.plan.targets:
        sharing[layout.grid, layout.time].append(layout)
        variables |= _of_variable(run, layout)
    for number, layouts in enumerate(sharing.values()):
        prefix = f"{layouts[0].name}_" if number else ""
        variables |= {prefix + kind: each for kind, each in _of_columns(run, layouts).items()}
    dims = {dim for variable in variables.values() for dim in variable.dims}
    coords = {
        name: each.variable for name, each in dataset.coords.items() if set(each.dims) <= dims
    }
    for layout in run.plan.targets:  # positions that the file keeps as data
        for _, name in layout.grid.axes:
            if name in dataset.data_vars:
                coords[name] = run.plan.background.catalogue.static(name)
    return xr.Dataset(variables, coords)


def _larger(first: xr.Variable, second: xr.Variable) -> xr.Variable:
    return np.maximum(first, second)  # type: ignore[return-value]


def _described(variable: Any, **attrs: Any) -> xr.Variable:
    return xr.Variable(variable.dims, variable.data, attrs)


def _of_variable(run: Run, layout: Layout) -> dict[Hashable, xr.Variable]:
    name, passes = layout.name, [each[layout.name] for each in run.passes]
    attrs = run.state.variables[name].attrs
    unit = {"units": attrs["units"]} if "units" in attrs else {}
    increment = reduce(add, (each["increment"] for each in passes))
    found: dict[Hashable, xr.Variable] = {
        f"{name}_increment": _described(increment, long_name="analysis minus background", **unit),
        f"{name}_error": _described(
            passes[-1]["error"], long_name="analysis standard deviation", **unit
        ),
    }
    spread = passes[0]["background_error"]
    found[f"{name}_background_error"] = _described(
        spread, long_name="background standard deviation, not inflated", **unit
    )
    if "bounded" in passes[-1]:
        moved = reduce(_larger, (each["bounded"] for each in passes))
        found[f"{name}_bounded"] = _described(moved, long_name="values moved onto a bound")
    return found


def _of_columns(run: Run, layouts: list[Layout]) -> dict[str, xr.Variable]:
    """An ensemble's variables share their observations; otherwise each has its own."""
    combine = _larger if run.plan.method._ensemble else add
    meanings = {"n_obs": "observations used", "dfs": "degrees of freedom for signal"}
    found = {}
    for kind, meaning in meanings.items():
        own = (
            reduce(_larger, (each[layout.name][kind] for each in run.passes)) for layout in layouts
        )
        found[kind] = _described(reduce(combine, own), long_name=meaning)
    return found


def _members(run: Run, analysed: Promise) -> xr.Dataset:
    """H of every member. It has a group of its own, which leaves `observations` a plain table."""
    chunks = tuple((size,) for size in run.plan.shape)
    promises = {
        "background": run.tasks.add("members", getitem, run.outcome, 4),
        "analysis": analysed,
    }
    arrays = {
        name: run.tasks.join({(0, 0): each}, chunks, float) for name, each in promises.items()
    }
    return xr.Dataset({name: (("obs", "member"), each) for name, each in arrays.items()})


def _iterations(run: Run) -> xr.Dataset:
    """Each solve's history, padded with NaN: a lazy result cannot know how long it will be."""
    cases, found = run.plan.cases, {}
    chunks = ((len(cases),), (_LONGEST_HISTORY,))
    for key in ("cost", "gradient_norm"):
        table = run.tasks.add("history", _history, key, cases, run.reports[0])
        found[key] = ("solve", "iteration"), run.tasks.join({(0, 0): table}, chunks, float)
    labels = {
        "solve_variable": [case.variable or "" for case in cases],
        "solve_time": [case.slot for case in cases],
    }
    return xr.Dataset(found, {key: ("solve", np.array(values)) for key, values in labels.items()})


def _history(key: str, cases: tuple[Case, ...], reports: Mapping[Case, Any]) -> Floats:
    table = np.full((len(cases), _LONGEST_HISTORY), np.nan)
    for row, case in zip(table, cases, strict=True):
        values = reports.get(case, {}).get(key, ())[-_LONGEST_HISTORY:]
        row[: len(values)] = values
    return table


def tree(run: Run) -> xr.DataTree:
    analysed = run.observed_analysis()
    groups = {
        "/": xr.Dataset(attrs=record(run)),
        "analysis": analysis(run),
        "observations": observations(run, analysed),
        "diagnostics": diagnostics(run),
    }
    if run.plan.background.members > 1:
        groups["observations/members"] = _members(run, analysed)
    if run.plan.method._iterative:
        groups["diagnostics/iterations"] = _iterations(run)
    return xr.DataTree.from_dict(groups)
