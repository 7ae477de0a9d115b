"""Samples of an ensemble, and how far its correlations stand out of the sampling noise.

A sample is a table of sites, in groups. Its "predicted" holds the members, on their scale.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xda.arrays import Floats, Integers
from xda.grids.grid import Corners
from xda.kernels.distance import distances
from xda.kernels.members import centred
from xda.kernels.tiles import spatial_order
from xda.labelled import Variable
from xda.observations.interpolation import Sampler
from xda.observations.stencils import Stencil
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.state.fields import scaled_coordinates
from xda.state.space import Layout
from xda.state.tasks import Promise, Tasks
from xda.state.transforms import Transform, on_own_scale
from xda.tuning.sampling import extent

_MOST_NODES = 500_000
SITES = 2400  # for experiments
_GROUPS, _GROUP_SIZE = 400, 12
_COLUMN_SIZE = 8
_MOST_VARIABLES = 8
_BINS = 30


@dataclass(frozen=True)
class Samples:
    across: Sequence[Observations]  # of observed variables: each group on one level at one time
    columns: Sequence[Observations]  # of the updated ones: each group at one node
    # By option, the value in whose units the columns have that coordinate.
    units: Mapping[str, Any]


def sample_ensemble(tasks: Tasks, plan: Plan, units: Mapping[str, Any]) -> Promise:
    random, sampler = np.random.default_rng(plan.method.seed), Sampler(tasks, *plan.ensemble)
    layouts, variables = plan.background.layouts, sampler.state.variables
    targets = [each for each in plan.targets if each.name not in plan.earlier]
    observed = [layouts[name] for name in plan.observations.names if name in layouts]
    across = [
        _across(sampler, plan, layout, random)
        for layout in (
            [each for each in observed if sampler.member in variables[each.name].dims] or targets
        )[:4]
    ]
    chosen = sorted(targets, key=lambda each: each not in observed)[:_MOST_VARIABLES]
    chosen = chosen if units or len(targets) > 1 else []
    columns = [
        _columns(sampler, plan, layout, units, SITES // len(chosen), random) for layout in chosen
    ]
    return tasks.add("samples", Samples, across, columns, dict(units))


def _some_nodes(
    plan: Plan, layout: Layout, most: int, random: np.random.Generator
) -> tuple[Integers, Floats]:
    count = math.prod(plan.background.dataset.sizes[dim] for dim in layout.grid.dims)
    nodes = np.sort(random.choice(count, most, replace=False)) if count > most else np.arange(count)
    points = layout.grid.points(nodes)
    return nodes[placed := np.isfinite(points).all(axis=1)], points[placed]


def _across(sampler: Sampler, plan: Plan, layout: Layout, random: np.random.Generator) -> Promise:
    """Groups whose distances cover every scale of the grid, on the observed levels."""
    nodes, points = _some_nodes(plan, layout, _MOST_NODES, random)
    # In this order, points k apart lie about as far apart as a patch of k points is wide.
    groups = spatial_order(points, 1)[
        _at_all_scales(len(nodes), (_GROUPS, _GROUP_SIZE), random) % len(nodes)
    ]
    levels = np.arange(plan.background.dataset.sizes[layout.rows[0]] if layout.rows else 1)
    for part in (
        each for each in plan.operator.own if each.layout is layout and not each.stencil.levels
    ):
        own = part.stencil.level
        levels = own.node[np.arange(len(own.node)), own.weight.argmax(axis=1)].astype(np.intp)
    level, time = (
        random.choice(levels, (_GROUPS, 1)),
        max(busiest_time(plan), 0) if layout.time else 0,
    )
    return _sampled(sampler, plan, layout, (time, level, nodes[groups]), points[groups], {})


def _at_all_scales(size: int, shape: tuple[int, int], random: np.random.Generator) -> Integers:
    steps = np.exp(random.uniform(-1, np.log(size), shape)) * random.choice([-1, 1], shape)
    return random.integers(size, size=(shape[0], 1)) + steps.astype(int)  # type: ignore[no-any-return]


def _columns(
    sampler: Sampler,
    plan: Plan,
    layout: Layout,
    units: Mapping[str, Any],
    count: int,
    random: np.random.Generator,
) -> Promise:
    """Groups of levels near the observations, at any of the times that are analysed together."""
    nodes, points = _some_nodes(plan, layout, 4 * SITES, random)
    table, sizes = plan.observations, plan.background.dataset.sizes
    if len(some := table.points[table.used][:: 1 + table.used.sum() // 200]):
        nearest = distances(points, some, table.space.wrap).min(axis=1)
        near = nearest <= max(extent(some) / 2, extent(points) / 10, float(nearest.min()))
        nodes, points = nodes[near], points[near]
    levels, times = (
        sizes[layout.rows[0]] if layout.rows else 1,
        sizes[layout.time] if layout.time else 1,
    )
    shape = count // (size := min(levels, _COLUMN_SIZE)), size
    level = np.arange(size) if size == levels else _at_all_scales(levels, shape, random) % levels
    time = random.integers(times, size=(shape[0], 1))
    time = time if plan.method.times == "joint" else 0 * time + max(busiest_time(plan), 0) % times
    chosen = np.broadcast_to(random.integers(len(nodes), size=(shape[0], 1)), shape)
    coordinates = {
        option: own
        for option, value in units.items()
        for own in scaled_coordinates(option, value, plan.background, [layout]).values()
    }
    return _sampled(
        sampler, plan, layout, (time, level, nodes[chosen]), points[chosen], coordinates
    )


def _sampled(
    sampler: Sampler,
    plan: Plan,
    layout: Layout,
    index: tuple[Any, ...],
    points: Floats,
    coordinates: Mapping[str, Variable],
) -> Promise:
    """`index` holds the times, levels and nodes, which broadcast to (group, site)."""
    time, level, node = (np.broadcast_to(each, points.shape[:2]).reshape(-1, 1) for each in index)
    one = np.ones(node.shape)
    stencil = Stencil(
        np.arange(len(node)),
        Corners(time, one),
        Corners(level, one),
        Corners(node[:, None], one[:, None]),
    )
    fields = [sampler.state.variables[layout.name], *coordinates.values()]
    sites = Observations.at(points.reshape(-1, 3), plan.background.space, str(layout.name)).sharing(
        size=points.shape[1]
    )
    values = [sampler.interpolate(stencil, layout, each) for each in fields]
    return sampler.tasks.add(
        "sample",
        _filled,
        sites,
        plan.background.transforms.get(layout.name),
        tuple(coordinates),
        values,
    )


def _filled(
    sites: Observations, transform: Transform | None, options: tuple[str, ...], values: list[Floats]
) -> Observations:
    members = on_own_scale(transform, values[0])
    coordinates = {option: each[:, 0] for option, each in zip(options, values[1:], strict=True)}
    return sites.assign(predicted=np.where(np.isfinite(members), members, np.nan), **coordinates)


def busiest_time(plan: Plan) -> int:
    rows = np.concatenate([np.arange(0), *(each.rows for each in plan.operator.parts)])
    return int(np.bincount(plan.observations.slot[rows] + 1, minlength=1).argmax()) - 1


def unit_anomalies(members: Floats) -> Floats:
    """Their products are correlations. NaN where there is no spread."""
    anomalies = centred(members)
    length = np.linalg.norm(anomalies, axis=-1, keepdims=True)
    return anomalies / np.where(length > 0, length, np.nan)


def lone_reach(tables: Sequence[Observations], option: str | None = None) -> float | None:
    """The best radius for a lone observation: horizontally, or along this option's coordinate.

    It is a multiple of the distance at which the true part of r² falls to the size of its noise.
    """
    pairs = [_pairs(each, option) for each in tables if option is None or option in each]
    distance, squared = np.hstack([np.empty((2, 0)), *pairs])
    if not len(distance):
        return None
    bins = np.array_split(np.argsort(distance, kind="stable"), min(_BINS, len(distance)))
    apart = np.array([0, *(distance[each].mean() for each in bins)])
    mean_square = np.array([1, *(squared[each].mean() for each in bins)])
    noise = 1 / (tables[0].predicted.shape[1] - 1)  # the mean of r² where there is no correlation
    level = min(2 * noise, (1 + noise) / 2)
    if not (below := np.flatnonzero(mean_square < level)).size:
        return float(3 * apart[-1])
    around = [below[0], below[0] - 1]
    return float(3 * np.interp(level, mean_square[around], apart[around]))


def _pairs(sites: Observations, option: str | None) -> Floats:
    """(2, pair): distance and r², within each group."""
    size = sites.shared["size"]
    unit = unit_anomalies(sites.predicted).reshape(-1, size, sites.predicted.shape[1])
    first, second = np.triu_indices(size, 1)
    r = (unit @ unit.mT)[:, first, second]
    place = (sites.points if option is None else sites[option]).reshape(len(unit), size, -1)
    offset = np.abs(place[:, first] - place[:, second])
    apart = np.linalg.norm(
        offset if option else np.minimum(offset, sites.space.wrap - offset), axis=-1
    )
    usable = np.isfinite(r) & (apart > 0)
    return np.array([apart[usable], r[usable] ** 2])
