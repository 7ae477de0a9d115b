"""Optimal interpolation without each observation in turn, at the cost of one analysis."""

from dataclasses import dataclass

import numpy as np

from xda import lengths
from xda.arrays import Booleans, Floats, Integers
from xda.covariance import factorization
from xda.covariance.correlations import Correlation
from xda.grids.grid import Corners
from xda.grids.space import Space
from xda.kernels.distance import distances
from xda.methods.block import Field
from xda.methods.oi import OI
from xda.observations.innovations import Innovations
from xda.observations.stencils import Stencil
from xda.pipeline import sampling
from xda.pipeline.gathering import gather
from xda.pipeline.plan import Plan
from xda.pipeline.sources import Interpolated
from xda.pipeline.tasks import Tasks
from xda.pipeline.trials import analyze_columns, evidence_of

_COVERED = {
    *("length_scale", "background_error", "correlation", "smoothness", "max_obs"),
    *("obs_error", "variables", "times", "window", "seed"),
}


def has_closed_form(plan: Plan) -> bool:
    """Plain OI, with increments that are the same on all levels and at all times."""
    if type(plan.method) is not OI or set(plan.method._chosen()) - _COVERED:
        return False
    direct = [each for each in plan.placement.sources if type(each) is Interpolated]
    fields = sampling.provisional(plan).fields
    return not (
        any(field.ndim for own in fields.values() for field in own.values())
        or any(plan.is_separate(each) or each.grid.moves for each in plan.targets)
        or any(each.stencil.levels for each in direct)
    )


@dataclass(frozen=True)
class Cells:
    """What H reads for some observations of one variable."""

    rows: Integers
    points: Floats  # (observation, corner, 3)
    weight: Floats  # (observation, corner), over those that have a value


def cells_read(tasks: Tasks, plan: Plan) -> list[Cells]:
    cells = []
    for source in (each for each in plan.placement.sources if isinstance(each, Interpolated)):
        layout, (*index, weight) = source.layout, source.stencil.terms()
        time, level, node = (np.broadcast_to(each, weight.shape).reshape(-1, 1) for each in index)
        one = np.ones((weight.size, 1))
        alone = Corners(time, one), Corners(level, one), Corners(node[:, None], one[:, None])
        variable = plan.background.dataset.variables[layout.name]
        values = gather(tasks, Stencil(np.arange(weight.size), *alone), layout, variable)
        valid = np.isfinite(tasks.compute(values)[:, 0]).reshape(weight.shape)
        weight = (weight * valid).sum(axis=(1, 2))
        weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
        nodes = source.stencil.place.node[:, 0]
        nodes = np.where(weight > 0, nodes, np.take_along_axis(nodes, weight.argmax(1)[:, None], 1))
        points = layout.grid.points(nodes.ravel()).reshape(*nodes.shape, 3)
        cells.append(Cells(source.rows, points, weight))
    return cells


def increments(plan: Plan, found: Innovations, cells: list[Cells], wanted: Booleans) -> Floats:
    """(table row, member): H of the increment made without that row, for the wanted rows."""
    method, space, result = plan.method, plan.background.space, np.zeros(plan.shape)
    assert isinstance(method, OI)
    for each in cells:
        own = found.take(np.flatnonzero(found.variable == plan.matched.variable[each.rows[0]]))
        chosen = wanted[each.rows] & np.isin(each.rows, own.row)
        if chosen.any():
            some = Cells(each.rows[chosen], each.points[chosen], each.weight[chosen])
            exact = method.max_obs is None or len(own) <= method.max_obs
            result[some.rows] = (_exact if exact else _local)(method, own, some, space)
    return result


def _exact(method: OI, found: Innovations, cells: Cells, space: Space) -> Floats:
    """With A = H B Hᵀ + R and α = A⁻¹ d, leaving out row i gives α − A⁻¹[:, i] αᵢ / A⁻¹ᵢᵢ."""
    scale = lengths.horizontal(method.length_scale, "length_scale", space.has_length_units)
    shape, variance = Correlation(method.correlation, method.smoothness), found.variance[0]

    def covariance(points: Floats) -> Floats:
        return variance * shape(distances(points, found.points, space.wrap) / scale)  # type: ignore[no-any-return]

    def unit_rows(index: Integers) -> Floats:
        return (index[:, None] == np.arange(len(found))).astype(np.float64)  # type: ignore[no-any-return]

    def rows(part: slice) -> Floats:
        noise = unit_rows(np.arange(len(found))[part]) * found.error**2
        return covariance(found.points[part]) + noise

    factor = factorization.cholesky(len(found), rows)
    alpha = factorization.solve(factor, found.value[:, None] - found.background)
    parts = []
    for part in np.array_split(np.arange(len(cells.rows)), 1 + len(cells.rows) // 256):
        own = np.searchsorted(found.row, cells.rows[part])
        inverse = factorization.solve(factor, unit_rows(own).T).T
        at_corners = covariance(cells.points[part].reshape(-1, 3)).reshape(
            len(part), -1, len(found)
        )
        HB = np.einsum("oc,ocj->oj", cells.weight[part], at_corners)
        share = np.einsum("oj,oj->o", HB, inverse) / inverse[np.arange(len(own)), own]
        parts.append(HB @ alpha - share[:, None] * alpha[own])
    return np.vstack(parts)


def _local(method: OI, found: Innovations, cells: Cells, space: Space) -> Floats:
    """Each corner has its own nearest observations, so the method solves for these alone."""
    assert method.max_obs is not None
    evidence, members = evidence_of(method, found, space), found.background.shape[1]
    extras = {"background_error": found.extras["background_error"][:1, None]}
    result = np.empty((len(cells.rows), members))
    for number, (row, points) in enumerate(zip(cells.rows, cells.points, strict=True)):
        near = evidence.around(points, np.inf, method.max_obs + 1)
        field = Field(found.names[found.variable[0]], np.zeros((members, 1, len(points))), extras)
        analyze_columns(method, near.take(np.flatnonzero(near.rank != row)), field, points, space)
        result[number] = field.values[:, 0] @ cells.weight[number]
    return result
