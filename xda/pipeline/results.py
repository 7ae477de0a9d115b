"""The one builder of results, for analyses, runs in time, inversions and cross-validation."""

import json
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from functools import reduce
from operator import add, getitem
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats
from xda.errors import XdaError, listing
from xda.kernels.members import mean_and_spread
from xda.labelled import Variable
from xda.methods.base import Method
from xda.observations.operators import ObservationOperator, Operator
from xda.observations.table import Observations, flag_attributes, is_used
from xda.pipeline.analysis import Analysis
from xda.pipeline.plan import Case
from xda.state.packing import as_updated
from xda.state.space import Layout
from xda.state.tasks import Promise

FORMAT_VERSION = 1
_LONGEST_HISTORY = 1001
_ROUNDING = ("least_significant_digit", "significant_digits", "quantize_mode")

COLUMNS = ("status", "error", "background", "analysis", "background_spread", "analysis_spread")
_MEANINGS = {
    "value": "observed value",
    "error": "standard deviation of the observation's error",
    "background": "mean of H({before})",
    "analysis": "mean of H({after})",
    "background_spread": "spread of H({before}){inflated}",
    "analysis_spread": "spread of H({after})",
    "fold": "the rows withheld together",
    "used": "whether it was {use}",
    "cycle": "index of its time in the result; -1 for none",
}
_WORDS = {
    "before": "background",
    "after": "analysis",
    "inflated": ", inflated",
    "use": "assimilated",
}


def tree(
    method: Method, estimated: Mapping[str, Any], groups: Mapping[str, xr.Dataset]
) -> xr.DataTree:
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=record(method, estimated)), **groups})


def record(method: Method, estimated: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes that say how a saved result was made."""
    options = json.dumps(method._options(), default=_for_json)
    return {
        "xda_format_version": FORMAT_VERSION,
        "xda_method": method.name,
        "xda_options": options,
        **estimates(estimated),
    }


def _for_json(value: Any) -> Any:
    if isinstance(value, np.generic) and not isinstance(value, np.timedelta64):
        return value.item()
    if isinstance(value, np.ndarray | xr.DataArray):
        return value.tolist() if isinstance(value, np.ndarray) and value.ndim < 2 else "<array>"
    if isinstance(value, Mapping):
        return dict(value)
    return "<function>" if callable(value) or isinstance(value, Operator) else str(value)


def estimates(estimated: Mapping[str, Any]) -> dict[str, Any]:
    """As attributes, which cannot hold a mapping but as JSON. Fields go into the diagnostics."""
    return {
        f"xda_{option}": json.dumps(dict(value)) if isinstance(value, Mapping) else value
        for option, value in estimated.items()
        if value is not None and not _has_fields(value)
    }


def _has_fields(value: Any) -> bool:
    return isinstance(value, Mapping) and any(
        isinstance(each, xr.DataArray) for each in value.values()
    )


def analysed(
    state: xr.Dataset, updated: Iterable[Hashable], estimated: Mapping[str, Any]
) -> xr.Dataset:
    result = state.copy()
    for name in updated:
        _unpack(result.variables[name])
    # An earlier analysis's record would be wrong for this one.
    kept = {key: value for key, value in result.attrs.items() if not str(key).startswith("xda_")}
    result.attrs = kept | estimates(estimated)
    return result


def _unpack(variable: Variable) -> None:
    new = as_updated(variable)
    variable.attrs = new.attrs
    variable.encoding = {key: each for key, each in new.encoding.items() if key not in _ROUNDING}


def observation_table(table: Observations, columns: Mapping[str, Any], **words: str) -> xr.Dataset:
    """The user's columns, and beside them these, with "status" among them. They may be lazy."""
    assert table.source is not None
    columns = {"value": table.value, **columns, "used": is_used(columns["status"])}
    order = sorted((name for name in columns if name != "status"), key=lambda name: name == "cycle")
    own = {
        name: xr.Variable(
            "obs", columns[name], {"long_name": _MEANINGS[name].format(**_WORDS | words)}
        )
        for name in order
    }
    own["status"] = xr.Variable("obs", columns["status"], flag_attributes())
    riding = {
        f"input_{name}" if name in own else name: _savable(variable)
        for name, variable in table.source.variables.items()
        if name not in ("value", "error") and variable.dims == ("obs",)
    }
    return xr.Dataset(riding | own)


def _savable(column: Variable) -> Variable:
    """xarray cannot write cftime dates with gaps, so those become text."""
    if column.dtype != object or not (gaps := pd.isna(column.values)).any():
        return column
    return column.copy(data=np.where(gaps, "", column.values.astype(str)))


def deviation_field(field: Variable, like: Variable, meaning: str) -> Variable:
    """With the units of the variable that it is `like`."""
    unit = {"units": like.attrs["units"]} if "units" in like.attrs else {}
    return xr.Variable(field.dims, field.data, {"long_name": meaning, **unit})


# Of one analysis


def analysis_tree(run: Analysis) -> xr.DataTree:
    plan, members = run.plan, run.observed_by_section()
    groups = {
        "analysis": analysis_state(run),
        "observations": analysis_observations(run, members),
        "diagnostics": _diagnostics(run),
    }
    if plan.background.members > 1:
        groups["observations/members"] = _members(run, members)
    if plan.method._reports_iterations:
        groups["diagnostics/iterations"] = _iterations(run)
    return tree(plan.method, plan.estimated, groups)


def check_tree_names(dataset: xr.Dataset) -> None:
    if slashed := [name for name in dataset.variables if "/" in str(name)]:
        raise XdaError(f"A tree cannot hold names with a slash. Rename {listing(slashed)}.")


def analysis_state(run: Analysis) -> xr.Dataset:
    return analysed(run.state, run.plan.updated, run.plan.estimated)


def analysis_observations(run: Analysis, members: list[Promise] | None = None) -> xr.Dataset:
    """`members` is `run.observed_by_section()`, if that is needed anyway."""
    size, column = run.plan.background.members, run.sections.column
    after = [run.tasks.add("moments", mean_and_spread, each, size) for each in members or ()]
    after = after or run.observed_by_section(ObservationOperator.moments)
    moment = {"analysis": np.s_[:, 0], "analysis_spread": np.s_[:, 1]}
    columns = {
        key: column(after, moment[key], float)
        if key in moment
        else column(run.screened, key, np.int8 if key == "status" else float)
        for key in COLUMNS
    }
    return observation_table(run.plan.observations, columns)


def _diagnostics(run: Analysis) -> xr.Dataset:

    dataset = run.plan.background.dataset
    variables: dict[Hashable, Variable] = {}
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


def _larger(first: Variable, second: Variable) -> Variable:
    return np.maximum(first, second)  # type: ignore[return-value]


def _of_variable(run: Analysis, layout: Layout) -> dict[Hashable, Variable]:
    name, passes = layout.name, [each.diagnostics[layout.name] for each in run.passes]
    fields = {
        "increment": (
            reduce(add, (each["increment"] for each in passes)),
            "analysis minus background",
        ),
        "error": (passes[-1]["error"], "analysis standard deviation"),
        "background_error": (
            passes[0]["background_error"],
            "background standard deviation, not inflated",
        ),
    }
    like = run.state.variables[name]
    found: dict[Hashable, Variable] = {
        f"{name}_{kind}": deviation_field(each, like, meaning)
        for kind, (each, meaning) in fields.items()
    }
    if _has_fields(factors := run.plan.estimated.get("inflation")) and isinstance(
        own := (factors or {})[name], xr.DataArray
    ):
        found[f"{name}_inflation"] = xr.Variable(
            own.dims, own.data, {"long_name": "factor on the anomalies"}
        )
    if "bounded" in passes[-1]:
        moved = reduce(_larger, (each["bounded"] for each in passes))
        found[f"{name}_bounded"] = xr.Variable(
            moved.dims, moved.data, {"long_name": "values moved onto a bound"}
        )
    return found


def _of_columns(run: Analysis, layouts: list[Layout]) -> dict[str, Variable]:
    """An ensemble's variables share their observations; otherwise each has its own."""
    combine, found = _larger if run.plan.method._ensemble else add, {}
    for kind, meaning in {
        "n_obs": "observations used",
        "dfs": "degrees of freedom for signal",
    }.items():
        own = (
            reduce(_larger, (each.diagnostics[layout.name][kind] for each in run.passes))
            for layout in layouts
        )
        whole = reduce(combine, own)
        found[kind] = xr.Variable(whole.dims, whole.data, {"long_name": meaning})
    return found


def _members(run: Analysis, members: list[Promise]) -> xr.Dataset:
    """H of every member. It has a group of its own, which leaves `observations` a plain table."""
    before = [run.tasks.add("members", getitem, each, "predicted") for each in run.screened]
    parts = {"background": before, "analysis": members}
    return xr.Dataset(
        {name: (("obs", "member"), run.sections.members(each)) for name, each in parts.items()}
    )


def _iterations(run: Analysis) -> xr.Dataset:
    """Each solve's history, padded with NaN: a lazy result cannot know how long it will be."""
    cases, found = run.plan.cases, {}
    for key in ("cost", "gradient_norm", "error_accuracy"):
        table = run.tasks.add("history", _history, key, cases, run.passes[0].histories)
        joined = run.tasks.join({(0, 0): table}, ((len(cases),), (_LONGEST_HISTORY,)), float)
        found[key] = xr.Variable(("solve", "iteration"), joined)
    found["error_accuracy"] = found["error_accuracy"][:, 0]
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
