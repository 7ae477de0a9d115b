"""Optimal interpolation without each observation in turn, at the cost of one analysis."""

from dataclasses import dataclass

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.grids.grid import Corners
from xda.kernels.dense import cholesky, solve_factored
from xda.kernels.distance import distances
from xda.methods.oi import OI
from xda.observations.gathering import gather
from xda.observations.stencils import Stencil
from xda.observations.table import Observations
from xda.pipeline.observing import observe_now
from xda.pipeline.plan import Plan
from xda.tuning.sampling import innovations, provisional

_COVERED = {
    *("length_scale", "background_error", "correlation", "smoothness", "max_obs"),
    *("obs_error", "variables", "times", "window", "seed", "bounds"),
    *("lapse_rate", "long_scale", "long_share"),
}


def has_closed_form(plan: Plan) -> bool:
    """Plain OI, with increments that are the same on all levels and at all times."""
    if (
        type(plan.method) is not OI
        or set(plan.method._chosen()) - _COVERED
        or plan.method._is_whole
        or plan.operator.frames.components
    ):
        return False
    return not (
        any(field.ndim for own in provisional(plan).fields.values() for field in own.values())
        or any(plan.is_separate(each) or each.grid.moves for each in plan.targets)
        or (plan.method.bounds and plan.method.times == "joint")
        or any(each.stencil.levels for each in plan.operator.direct)
    )


@dataclass(frozen=True)
class Cells:
    """What H reads for some observations of one variable."""

    rows: Integers
    points: Floats  # (observation, corner, 3)
    weight: Floats  # (observation, corner), over those that have a value
    values: Floats  # (observation, corner, member), of the background


def cells_read(plan: Plan) -> list[Cells]:
    cells, tasks = [], plan.tasks()
    for source in plan.operator.direct:
        layout, (*index, weight) = source.layout, source.stencil.terms()
        time, level, node = (np.broadcast_to(each, weight.shape).reshape(-1, 1) for each in index)
        one = np.ones((weight.size, 1))
        alone = Corners(time, one), Corners(level, one), Corners(node[:, None], one[:, None])
        variable = plan.background.dataset.variables[layout.name]
        values = gather(tasks, Stencil(np.arange(weight.size), *alone), layout, variable)
        values = tasks.compute(values).reshape(*weight.shape, -1)
        weight = (weight * np.isfinite(values[..., 0])).sum(axis=(1, 2))
        weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
        nodes = source.stencil.place.node[:, 0]
        nodes = np.where(weight > 0, nodes, np.take_along_axis(nodes, weight.argmax(1)[:, None], 1))
        points = layout.grid.points(nodes.ravel()).reshape(*nodes.shape, 3)
        cells.append(Cells(source.rows, points, weight, np.nan_to_num(values[:, 0, 0])))
    return cells


def left_out(plan: Plan, cells: list[Cells], wanted: Booleans) -> Floats:
    """(row, member): for the wanted rows, H of the analysis made without that row."""
    method = plan.method
    assert isinstance(method, OI)
    observed = observe_now(plan)
    found, result = innovations(plan, observed), np.array(observed.predicted)
    for each in cells:
        own = found.where(found.variable == observed.variable[each.rows[0]])
        if (chosen := wanted[each.rows] & np.isin(each.rows, own.row)).any():
            some = Cells(*(part[chosen] for part in vars(each).values()))
            increments = (_exact if method._takes_all(len(own)) else _local)(method, own, some)
            if ends := plan.background.bounds.get(own.names[own.variable[0]]):
                increments = np.clip(some.values + increments, *ends) - some.values
            result[some.rows] += np.einsum("oc,ocm->om", some.weight, increments)
    return result


def _exact(method: OI, found: Observations, cells: Cells) -> Floats:
    """With A = H B Hᵀ + R and α = A⁻¹ d, leaving out row i gives α − A⁻¹[:, i] αᵢ / A⁻¹ᵢᵢ."""
    B, space, variance = method._analytic, found.space, found["background_error"][0] ** 2
    assert B is not None

    def covariance(points: Floats) -> Floats:
        return variance * B._correlate(distances(points, found.points, space.wrap), space)  # type: ignore[no-any-return]

    def unit_rows(index: Integers) -> Floats:
        return (index[:, None] == np.arange(len(found))).astype(np.float64)  # type: ignore[no-any-return]

    def rows(part: slice) -> Floats:
        noise = unit_rows(np.arange(len(found))[part]) * found.error**2
        return covariance(found.points[part]) + noise

    factor = cholesky(len(found), rows)
    alpha = solve_factored(factor, found.value[:, None] - found.predicted)
    parts = []
    for part in np.array_split(np.arange(len(cells.rows)), 1 + len(cells.rows) // 256):
        own = np.searchsorted(found.row, cells.rows[part])
        inverse = solve_factored(factor, unit_rows(own).T).T
        at_corners = covariance(cells.points[part].reshape(-1, 3)).reshape(
            len(part), -1, len(found)
        )
        share = np.einsum("ocj,oj->oc", at_corners, inverse) / inverse[:, own].diagonal()[:, None]
        parts.append(at_corners @ alpha - share[..., None] * alpha[own, None])
    return np.vstack(parts)


def _local(method: OI, found: Observations, cells: Cells) -> Floats:
    """Each corner has its own nearest observations, so the method solves for these alone."""
    assert method.max_obs is not None
    prepared, members = method._prepare(found.in_spatial_order()), found.predicted.shape[1]
    name, stated = found.names[found.variable[0]], found["background_error"][0]
    result = np.empty((*cells.weight.shape, members))
    for number, (row, points) in enumerate(zip(cells.rows, cells.points, strict=True)):
        near = prepared.around(points, np.inf, method.max_obs + 1)
        corners = Observations.at(points, found.space, name).assign(
            background_error=np.full(len(points), stated)
        )
        increments = method._update_points(
            near.where(near.row != row), corners, np.zeros((1, 1, members))
        )
        result[number] = increments[:, 0]
    return result
