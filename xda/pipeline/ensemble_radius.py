"""The localization radius of an ensemble.

Where its correlations sink into noise gives the best radius for a lone observation. Among many,
a shorter one is better, since the members cannot fit them all. How much shorter is found by
experiment: members take turns as the truth, and are observed where the real observations are, with
their errors. The observed values play no part.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda.arrays import Floats, Integers
from xda.covariance.minimizing import STEP, minimize
from xda.covariance.radius import estimate_radius, sample_groups, squared_correlations
from xda.covariance.transforms import chosen_transforms
from xda.grids.grid import Corners
from xda.grids.space import Space
from xda.kernels.distance import distances
from xda.kernels.tiles import scattered_tiles
from xda.methods import Method
from xda.methods.block import Field
from xda.methods.letkf import LETKF
from xda.observations.innovations import Innovations
from xda.observations.stencils import Stencil
from xda.pipeline import sampling
from xda.pipeline.gathering import gather
from xda.pipeline.plan import Plan
from xda.pipeline.sources import Interpolated
from xda.pipeline.tasks import Promise, Tasks
from xda.pipeline.trials import analyze_columns, evidence_of
from xda.state.space import Layout

_MOST_NODES = 500_000
_COLUMNS = 2400
_MOST_NEAR = 250  # observations within the radius; more are thinned, and the rest made sharper
_FEWEST = 10  # observations for an experiment


@dataclass(frozen=True)
class GridSample:
    """Groups of grid values of one variable, each group on one level at one time."""

    name: str
    points: Floats  # (group, point, 3)
    values: Floats  # (group × point, member)


def grid_samples(tasks: Tasks, plan: Plan) -> list[Promise]:
    """Of the observed variables, on the observed levels."""
    random, static = np.random.default_rng(plan.method.seed), plan.static
    layouts = plan.background.layouts
    observed = [layouts[name] for name in plan.matched.names if name in layouts]
    samples = []
    for layout in ([each for each in observed if each.member or static] or plan.targets)[:4]:
        count = math.prod(plan.background.dataset.sizes[dim] for dim in layout.grid.dims)
        nodes = np.arange(count)
        if count > _MOST_NODES:
            nodes = np.sort(random.choice(count, _MOST_NODES, replace=False))
        points = layout.grid.points(nodes)
        groups = sample_groups(points, random)
        stencil = _at_nodes(plan, layout, nodes[groups], random)
        if static:
            values = gather(tasks, stencil, static.layout(layout), static.variable(layout))
        else:
            values = gather(tasks, stencil, layout, plan.background.dataset.variables[layout.name])
        samples.append(tasks.add("sample", GridSample, str(layout.name), points[groups], values))
    return samples


def _at_nodes(plan: Plan, layout: Layout, nodes: Integers, random: np.random.Generator) -> Stencil:
    def along(index: Integers) -> Corners:
        return Corners(np.repeat(index, nodes.shape[1])[:, None], np.ones((nodes.size, 1)))

    sizes = plan.background.dataset.sizes
    levels = np.arange(sizes[layout.rows[0]] if layout.rows else 1)
    for source in plan.placement.sources:
        if type(source) is Interpolated and source.layout is layout and not source.stencil.levels:
            own = source.stencil.level
            levels = own.node[np.arange(len(own.node)), own.weight.argmax(axis=1)]
    time = np.full(len(nodes), max(_busiest_time(plan), 0) if layout.time else 0)
    place = Corners(nodes.reshape(-1, 1, 1), np.ones((nodes.size, 1, 1)))
    return Stencil(
        np.arange(nodes.size), along(time), along(random.choice(levels, len(nodes))), place
    )


def _busiest_time(plan: Plan) -> int:
    rows = np.concatenate([np.arange(0), *(each.rows for each in plan.placement.sources)])
    slots = plan.placement.schedule.slot[rows]
    return int(np.bincount(slots + 1, minlength=1).argmax()) - 1


def ensemble_radius(plan: Plan, found: Innovations, samples: Sequence[GridSample]) -> float:
    space, members = plan.background.space, plan.covariance_source.members
    samples = [_on_scale(plan.method, each) for each in samples]
    distance, squared = np.hstack(
        [
            squared_correlations(e.points, e.values.reshape(*e.points.shape[:2], -1), space.wrap)
            for e in samples
        ]
    )
    if not len(distance):  # no two points have any spread, so the radius matters little
        return 2 * sampling.extent(np.vstack([e.points.reshape(-1, 3) for e in samples])) or 1.0
    longest = longest_radius(plan.method, space)
    lone = min(estimate_radius(distance, squared, members), longest)
    found = _of_one_analysis(plan, found)
    if len(found) < _FEWEST or members < 5:
        return lone
    limits = min(max(2 * sampling.cell_size(plan), lone / 50), lone), min(2 * lone, longest)
    return _by_experiment(plan.method, found, _columns(samples), space, lone, limits)


def longest_radius(method: Method, space: Space) -> float:
    """A taper on covariances is positive definite only within half a period."""
    tapers_errors = method._ensemble and getattr(method, "localization", "R") == "R"
    if tapers_errors and "background_error" not in method._fields():
        return math.inf
    return 0.497 * float(space.wrap.min())  # with room for rounding


def _on_scale(method: Method, sample: GridSample) -> GridSample:
    if (transform := chosen_transforms(method.transforms).get(sample.name)) is None:
        return sample
    with np.errstate(all="ignore"):
        values = transform.forward(sample.values)
    return replace(sample, values=np.where(np.isfinite(values), values, np.nan))


def _of_one_analysis(plan: Plan, found: Innovations) -> Innovations:
    """Those of the busiest time; and of the busiest level, where levels are kept apart."""
    chosen = (found.slot == _busiest_time(plan)) | (plan.method.times == "joint")
    if "vertical_radius" in plan.method._scales() and chosen.any():
        chosen &= found.layer == np.bincount(found.layer[chosen]).argmax()
    return found if chosen.all() else found.take(np.flatnonzero(chosen))


def _columns(samples: Sequence[GridSample]) -> tuple[Floats, Floats]:
    """Points, and anomalies (column, member) with a mean square of one for each variable."""
    points, anomalies = [], []
    for each in samples:
        own = each.values - each.values.mean(axis=1, keepdims=True)
        usable = np.flatnonzero(np.abs(own).sum(axis=1) > 0)
        usable = usable[:: 1 + (len(usable) - 1) * len(samples) // _COLUMNS or 1]
        points.append(each.points.reshape(-1, 3)[usable])
        anomalies.append(own[usable] / (np.sqrt(np.mean(own[usable] ** 2)) if len(usable) else 1))
    return np.vstack(points), np.vstack(anomalies)


def _by_experiment(
    method: Method,
    found: Innovations,
    columns: tuple[Floats, Floats],
    space: Space,
    lone: float,
    limits: tuple[float, float],
) -> float:
    letkf, radius = LETKF(taper=getattr(method, "taper", "gaspari_cohn")), lone / STEP
    for _ in range(3):  # a much shorter radius than expected deserves less thinning
        random = np.random.default_rng([method.seed, 3])
        thinned = _thinned(found, columns[0], radius * STEP, space, random)
        twins = list(_twins(thinned, *columns, random))

        def cost(trial: float, twins: list[_Twin] = twins) -> float:
            error = sum(each.error(letkf._with(radius=trial), space) for each in twins)
            return math.log(error + 1e-300) + 0.003 * math.log(trial / lone) ** 2

        expected, radius = radius, minimize(cost, [radius, radius / STEP], limits)
        if len(thinned) == len(found) or radius > expected / STEP:
            break
    return radius


def _thinned(
    found: Innovations, points: Floats, radius: float, space: Space, random: np.random.Generator
) -> Innovations:
    """Every so many observations, with errors that keep their combined weight."""
    some = found.points[:: 1 + len(found) // 20_000]
    near = (distances(points[:: 1 + len(points) // 50], some, space.wrap) < radius).sum(axis=1)
    crowd = np.sum(near**2.0) / max(near.sum(), 1) * len(found) / len(some)
    if crowd <= _MOST_NEAR:
        return found
    kept = found.take(np.flatnonzero(random.random(len(found)) * crowd < _MOST_NEAR))
    return replace(kept, error=kept.error * np.sqrt(len(kept) / len(found)))


@dataclass(frozen=True)
class _Twin:
    """One member as the truth, and the others as the background."""

    found: Innovations
    points: Floats
    others: Floats  # (member, 1, column)
    truth: Floats

    def error(self, method: Method, space: Space) -> float:
        field = Field("", self.others.copy(), {})
        analyze_columns(method, evidence_of(method, self.found, space), field, self.points, space)
        return float(np.sum((field.values[:, 0].mean(axis=0) - self.truth) ** 2))


def _twins(
    found: Innovations, points: Floats, anomalies: Floats, random: np.random.Generator
) -> Iterator[_Twin]:
    """Many observations span many independent areas, and so need fewer truths."""
    members = anomalies.shape[1]
    truths = random.permutation(members)[: np.clip(24_000 // len(found), 2, 20)]
    tiles = scattered_tiles(points, np.arange(len(points)), 8)
    for number, truth in enumerate(truths):
        own = tiles[number :: len(truths)].ravel()
        own, others = own[own >= 0], np.arange(members) != truth
        value = found.ensemble[:, truth] + found.error * random.standard_normal(len(found))
        simulated = replace(found, value=value, background=found.ensemble[:, others], static=None)
        columns = np.ascontiguousarray(anomalies[own][:, others].T[:, None])
        if len(own):
            yield _Twin(simulated, points[own], columns, anomalies[own, truth])
