"""Why a value changed: each observation's share of its increment."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats, Integers
from xda.diagnostics.section import nearest_levels, positions_of
from xda.errors import XdaError, listing, suggestion
from xda.io.collect import Source
from xda.methods.base import Method
from xda.methods.default import DEFAULT, or_default
from xda.methods.families import analysis_method
from xda.observations.positions import schedule
from xda.observations.table import Observations
from xda.pipeline import results
from xda.pipeline.analysis import opened, read, settled
from xda.pipeline.observing import inflate, observe
from xda.pipeline.plan import Plan, make_plan
from xda.pipeline.point import Point, Solved
from xda.pipeline.sections import screen
from xda.progress import counted, working
from xda.state.space import Layout, recognise
from xda.tuning.estimation import tuned

_MOST = 5000  # observations that bear on the value
_MOST_SOLVES = 1000  # where each of them needs a solve among all
_MOST_ENTRIES = 10_000_000  # of the innovations that are solved for at once
_TOLERANCE = 1e-3  # of the shares' sum, over the sum of their sizes. Some solves are iterative.


def contributions(
    background: xr.Dataset,
    obs: Source,
    position: Mapping[str, Any],
    method: str | Method = DEFAULT,
    *,
    variable: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Give each observation's share of the increment at one grid point.

    The increment is Σ Kᵢ dᵢ, with the gain K and the innovations d, and the shares are its terms.
    Under a transform or a bound, all are scaled by one factor so that they still sum to it.

    Parameters
    ----------
    background : xarray.Dataset or xarray.DataArray
        The state to analyse.
    obs, method, **options
        As in `ds.xda.analyze`.
    position : mapping
        The place, as in `{"lat": 50, "lon": 10}`, with a level and a time if there are several.
        The nearest grid point is taken.
    variable : str, optional
        The variable whose change is explained. It is needed if several are updated.

    Returns
    -------
    xarray.Dataset
        On obs: `share`, beside the table's columns, `background` and `status`. `increment` is that
        of the members' mean, and its attributes say where the grid point is.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": ("x", [0.0, 0.0, 0.0])}, {"x": [0, 1, 2]})
    >>> obs = pd.DataFrame({"x": [1, 1], "t": [6.0, -3.0], "t_error": 1.0})
    >>> why = xda.diagnostics.contributions(ds, obs, {"x": 1}, length_scale=1, background_error=1)
    >>> why["share"].values.round(3), why["increment"].values.round(3).item()
    (array([ 2., -1.]), 1.0)
    """
    if isinstance(background, xr.DataArray):
        background = background.to_dataset(name=background.name or "value")
    state = recognise(opened(background))
    built = analysis_method(or_default(method, background, options), options)
    plan = make_plan(state, read(obs, state, built), built)
    name = _chosen(plan, variable)
    place = _place(plan, state.layouts[name], position)
    with working("Sharing out the increment"):
        plan = settled(plan, tuned)
        if len(plan.method._passes()) > 1:
            raise XdaError(
                f"Each pass of {built.name} corrects the one before over the whole grid, so one "
                'point cannot be explained alone. Give a single pass, or use "oi".'
            )
        tasks, prior = plan.tasks(), inflate(plan)
        both = screen(tasks, plan, observe(tasks, plan, prior, on_grid=True), None)
        verdicts, used = tasks.compute(tasks.add("both", list, list(both)))
        point = Point(plan, prior, next(e for e in plan.targets if e.name == name), place)
        if not point.has_value:
            raise XdaError(f"{name!r} has no value at {dict(position)}. Choose another place.")
        shares, increment = _shares(point, used)
    columns = {key: verdicts[key] for key in ("status", "error", "background")}
    field = plan.background.dataset[name].isel(place, missing_dims="ignore")
    unit = {key: each for key, each in field.attrs.items() if key == "units"}
    where = {str(key): str(each.values) for key, each in field.coords.items() if not each.ndim}
    return results.observation_table(plan.observations, columns).assign(
        share=("obs", shares, {"long_name": f"share of the increment of {name}", **unit}),
        increment=((), increment, {**where, "long_name": f"increment of {name}", **unit}),
    )


def _chosen(plan: Plan, variable: str | None) -> str:
    names = [str(each.name) for each in plan.targets]
    if variable is None and len(names) != 1:
        raise XdaError(f"Say with variable= whose change to explain: {listing(names)}.")
    if variable is not None and variable not in names:
        raise XdaError(f"{variable!r} is not updated on a grid. {suggestion(variable, names)}")
    return variable or names[0]


def _place(plan: Plan, layout: Layout, position: Mapping[str, Any]) -> dict[Hashable, int]:
    """The index of the nearest value along each dimension but the members'."""
    if not isinstance(position, Mapping) or any(np.ndim(each) for each in position.values()):
        raise XdaError('position gives one place, as in {"lat": 50, "lon": 10}.')
    background, dataset = plan.background, plan.background.dataset
    place = {
        dim: _index(dataset, dim, position[str(dim)]) for dim in layout.rows if dim in position
    }
    row = {key: each for key, each in position.items() if key not in place}
    frame = pd.DataFrame([row | {"variable": layout.name, "value": 0.0}])
    table = read(frame, background, analysis_method("cressman", {}))
    at = positions_of(table, background, layout)
    found = nearest_levels(table, background, layout, at)
    if layout.time is not None and background.times and table.reported("time") is not None:
        when = schedule(table, background.times, None, "One time is explained")
        found[layout.time] = np.where(when.in_time, when.slot, -1)
    place = {dim: int(each[0]) for dim, each in found.items() if each[0] >= 0} | place
    for dim in (each for each in (layout.time, *layout.rows) if each not in place):
        if dataset.sizes.get(dim, 1) > 1:
            raise XdaError(f"{layout.name!r} varies along {dim!r}. Give one of those in position.")
    geometry = layout.grid.geometries[place.get(layout.time, 0) if layout.grid.moves else 0]
    node, weight = geometry.locate(*at)
    if not weight.any():
        raise XdaError(f"{dict(position)} is outside the grid. Choose another place.")
    indices = np.unravel_index(node[0, weight[0].argmax()], geometry.shape)
    return place | dict(zip(layout.grid.dims, map(int, indices), strict=False))


def _index(dataset: xr.Dataset, dim: Hashable, label: Any) -> int:
    """A dimension with no coordinate has its indices for labels."""
    labels = dataset[dim].values
    if labels.dtype.kind in "iuf" and isinstance(label, int | float | np.number) and label == label:
        return int(np.abs(labels.astype(float) - label).argmin())
    if label not in list(labels):
        raise XdaError(f"{dim!r} has no {label!r}. {suggestion(label, labels)}")
    return list(labels).index(label)


def _shares(point: Point, used: Observations) -> tuple[Floats, float]:
    """For each row of the whole table; and the increment."""
    method, solved = point.plan.method, point.solved(used)
    linear, increment = float(point.changes(solved, point.scaled).mean()), point.increment(solved)
    used, rows = _bearing(point, used, solved, linear)
    is_slow = method._ensemble and (method._solves_at_once or len(used) > len(rows))
    if len(rows) > (most := _MOST_SOLVES if is_slow else _MOST):
        raise XdaError(
            f"{len(rows):,} observations bear on this point, and {method.name} can share its "
            f"increment among {most:,} at most. Thin them, or limit them with max_obs or radius."
        )
    own = _in_turn(point, used, rows) if method._ensemble else _at_once(point, used, rows, solved)
    if abs(own.sum() - linear) > _TOLERANCE * np.abs(own).sum() + _rounding(point):
        raise XdaError(
            f"With these options the increment of {method.name} is not linear in the innovations, "
            'so it is no sum of shares. Explain the analysis of "letkf" or "oi" instead.'
        )
    shares = np.zeros(len(point.plan.observations))
    is_moved = point.piece.transform or abs(increment - linear) > _rounding(point)
    shares[used.row[rows]] = own * (increment / own.sum() if is_moved and own.sum() else 1)
    return shares, increment


def _rounding(point: Point) -> float:
    return 1e-12 * float(np.abs(point.scaled).max())


def _bearing(
    point: Point, used: Observations, solved: Solved, linear: float
) -> tuple[Observations, Integers]:
    """The observations that the update needs, and which of them may have a share.

    Those near the point suffice if they give the same increment. A drift, a serial filter or one
    solve among all lets the others act too.
    """
    near = np.concatenate([each.row for each in point.patch(solved).observations.values()])
    local = used.where(np.isin(used.row, near))
    change = point.changes(point.solved(local), point.scaled).mean()
    if abs(change - linear) <= 1e-9 * abs(linear) + _rounding(point):
        return local, np.arange(len(local))
    return used, np.unique(np.concatenate([case.rows_in(used) for case in point.piece.all_cases]))


def _in_turn(point: Point, used: Observations, rows: Integers) -> Floats:
    """The update with one innovation at a time, and all the others at zero."""
    background, shares = used.predicted.mean(axis=1), []
    for row in counted(rows):
        value = np.where(np.arange(len(used)) == row, used.value, background)
        shares.append(point.changes(point.solved(used.assign(value=value)), point.scaled).mean())
    return np.array(shares)


def _at_once(point: Point, used: Observations, rows: Integers, solved: Solved) -> Floats:
    """These methods update each member alone, so a member can stand for each innovation.

    The first member is the mean and the last balances the others, since a drift reads the mean.
    """
    batches = np.array_split(rows, 1 + len(rows) * len(used) // _MOST_ENTRIES)
    shares, departure, mean = [], used.departure, used.predicted.mean(axis=1)
    for batch in counted(batches):
        predicted = np.repeat(mean[:, None], len(batch) + 2, axis=1)
        predicted[batch, 1 + np.arange(len(batch))] -= departure[batch]
        predicted[batch, -1] += departure[batch]
        each = point.solved(used.assign(predicted=predicted))
        scaled = np.full(len(batch) + 2, point.scaled.mean())
        plain, free = (point.changes(_with_drift(each, size), scaled) for size in (0, np.inf))
        # A drift is held within the range that it has at the observations, and so are its shares.
        held = point.changes(solved, point.scaled).mean() - plain[0]
        changes = plain + (free - plain) * (held / (free - plain)[0] if free[0] != plain[0] else 1)
        shares.append(changes[1:-1] - changes[0])
    return np.concatenate(shares)


def _with_drift(solved: Solved, size: float) -> Solved:
    """With each trend kept within ± this size."""

    def limited(table: Observations) -> Observations:
        trends = table.shared.get("trends", {}).items()
        return table.sharing(trends={k: replace(each, limits=(-size, size)) for k, each in trends})

    return {case: limited(table) for case, table in solved.items()}
