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
from xda.grids.grid import Corners
from xda.grids.space import Space
from xda.kernels.distance import distances
from xda.kernels.tiles import scattered_tiles, spatial_order
from xda.methods.base import Method
from xda.methods.families import AnalysisMethod
from xda.methods.letkf import LETKF
from xda.observations.operators import Sampler
from xda.observations.stencils import Stencil
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.state.space import Layout, StateSpace
from xda.state.tasks import Promise, Tasks
from xda.tuning.sampling import FEWEST, cell_size, extent
from xda.tuning.trials import STEP, analysis_at, minimize

_MOST_NODES = 500_000
_COLUMNS = 2400
_MOST_NEAR = 250  # observations within the radius; more are thinned, and the rest made sharper


_GROUPS = 400
_GROUP_SIZE = 12
_BINS = 30


@dataclass(frozen=True)
class GridSample:
    """Groups of grid values of one variable, each group on one level at one time."""

    name: str
    points: Floats  # (group, point, 3)
    values: Floats  # (group × point, member)


def grid_samples(tasks: Tasks, plan: Plan) -> list[Promise]:
    """Of the observed variables, on the observed levels."""
    random, sampler = np.random.default_rng(plan.method.seed), Sampler(tasks, *plan.ensemble)
    layouts, variables, found = plan.background.layouts, sampler.state.variables, []
    observed = [layouts[name] for name in plan.observations.names if name in layouts]
    for layout in (
        [each for each in observed if sampler.member in variables[each.name].dims] or plan.targets
    )[:4]:
        count = math.prod(plan.background.dataset.sizes[dim] for dim in layout.grid.dims)
        nodes = (
            np.sort(random.choice(count, _MOST_NODES, replace=False))
            if count > _MOST_NODES
            else np.arange(count)
        )
        points = layout.grid.points(nodes)
        groups = sample_groups(points, random)
        values = sampler.interpolate(
            _at_nodes(plan, layout, nodes[groups], random), layout, variables[layout.name]
        )
        found.append(tasks.add("sample", GridSample, str(layout.name), points[groups], values))
    return found


def sample_groups(points: Floats, random: np.random.Generator) -> Integers:
    """Groups (group, point) of indices whose distances cover every scale of the grid."""
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    order = placed[spatial_order(points[placed], 1)]
    # In this order, points k apart lie about as far apart as a patch of k points is wide.
    steps = np.exp(random.uniform(-1, np.log(len(order)), (_GROUPS, _GROUP_SIZE)))
    steps *= random.choice([-1, 1], steps.shape)
    anchors = random.integers(len(order), size=(_GROUPS, 1))
    return np.take(order, anchors + steps.astype(int), mode="wrap")  # type: ignore[no-any-return]


def _at_nodes(plan: Plan, layout: Layout, nodes: Integers, random: np.random.Generator) -> Stencil:
    def along(index: Integers) -> Corners:
        return Corners(np.repeat(index, nodes.shape[1])[:, None], np.ones((nodes.size, 1)))

    sizes = plan.background.dataset.sizes
    levels = np.arange(sizes[layout.rows[0]] if layout.rows else 1)
    for source in plan.operator.direct:
        if source.layout is layout and not source.stencil.levels:
            own = source.stencil.level
            levels = own.node[np.arange(len(own.node)), own.weight.argmax(axis=1)]
    time = np.full(len(nodes), max(_busiest_time(plan), 0) if layout.time else 0)
    place = Corners(nodes.reshape(-1, 1, 1), np.ones((nodes.size, 1, 1)))
    return Stencil(
        np.arange(nodes.size), along(time), along(random.choice(levels, len(nodes))), place
    )


def _busiest_time(plan: Plan) -> int:
    rows = np.concatenate([np.arange(0), *(each.rows for each in plan.operator.parts)])
    slots = plan.observations.slot[rows]
    return int(np.bincount(slots + 1, minlength=1).argmax()) - 1


def ensemble_radius(plan: Plan, found: Observations, samples: Sequence[GridSample]) -> float:
    space, members = found.space, found.ensemble.shape[1]
    samples = [_on_scale(plan.background, each) for each in samples]
    distance, squared = np.hstack(
        [
            squared_correlations(e.points, e.values.reshape(*e.points.shape[:2], -1), space.wrap)
            for e in samples
        ]
    )
    if not len(distance):  # no two points have any spread, so the radius matters little
        return 2 * extent(np.vstack([e.points.reshape(-1, 3) for e in samples])) or 1.0
    longest = longest_radius(plan.method, space)
    lone = min(estimate_radius(distance, squared, members), longest)
    found = _of_one_analysis(plan, found)
    if len(found) < FEWEST or members < 5:
        return lone
    limits = (
        min(max(2 * cell_size(plan.observations, plan.operator), lone / 50), lone),
        min(2 * lone, longest),
    )
    return _by_experiment(plan.method, found, _columns(samples), space, lone, limits)


def squared_correlations(points: Floats, values: Floats, period: Floats) -> Floats:
    """(2, pair): distance and r², from points (group, point, 3) and values (…, member)."""
    anomalies = values - values[..., :1]
    anomalies -= anomalies.mean(axis=-1, keepdims=True)
    length = np.linalg.norm(anomalies, axis=-1, keepdims=True)
    unit = anomalies / np.where(length > 0, length, np.nan)
    first, second = np.triu_indices(points.shape[1], 1)
    r = (unit[:, first] * unit[:, second]).sum(axis=-1)
    apart = np.array([distances(group, group, period)[first, second] for group in points])
    usable = np.isfinite(r) & (apart > 0)
    return np.array([apart[usable], r[usable] ** 2])


def estimate_radius(distance: Floats, squared: Floats, members: int) -> float:
    """A multiple of the distance at which the true part of r² falls to the size of its noise."""
    order = np.argsort(distance, kind="stable")
    bins = np.array_split(order, min(_BINS, len(order)))
    apart = np.array([0, *(distance[each].mean() for each in bins)])
    mean_square = np.array([1, *(squared[each].mean() for each in bins)])
    noise = 1 / (members - 1)  # the mean of r² where there is no correlation
    level = min(2 * noise, (1 + noise) / 2)
    below = np.flatnonzero(mean_square < level)
    if not below.size:
        return float(3 * apart[-1])
    around = [below[0], below[0] - 1]
    return float(3 * np.interp(level, mean_square[around], apart[around]))


def longest_radius(method: AnalysisMethod, space: Space) -> float:
    """A taper on covariances is positive definite only within half a period."""
    return (
        0.497 * float(space.wrap.min()) if method._solves_at_once else math.inf
    )  # with room for rounding


def _on_scale(background: StateSpace, sample: GridSample) -> GridSample:
    if (transform := background.transforms.get(sample.name)) is None:
        return sample
    with np.errstate(all="ignore"):
        values = transform.forward(sample.values)
    return replace(sample, values=np.where(np.isfinite(values), values, np.nan))


def _of_one_analysis(plan: Plan, found: Observations) -> Observations:
    """Those of the busiest time; and of the busiest level, where levels are kept apart."""
    chosen = (found.slot == _busiest_time(plan)) | (plan.method.times == "joint")
    if "vertical_radius" in plan.method._needs.scales and chosen.any():
        chosen &= found.layer == np.bincount(found.layer[chosen]).argmax()
    return found.where(chosen)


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
    found: Observations,
    columns: tuple[Floats, Floats],
    space: Space,
    lone: float,
    limits: tuple[float, float],
) -> float:
    letkf, radius = LETKF(taper=method._localization.taper), lone / STEP
    for _ in range(3):  # a much shorter radius than expected deserves less thinning
        random = np.random.default_rng([method.seed, 3])
        thinned = _thinned(found, columns[0], radius * STEP, space, random)
        twins = list(_twins(thinned, *columns, random))

        def cost(trial: float, twins: list[_Twin] = twins) -> float:
            error = sum(each.error(letkf._with(radius=trial)) for each in twins)
            return math.log(error + 1e-300) + 0.003 * math.log(trial / lone) ** 2

        expected, radius = radius, minimize(cost, [radius, radius / STEP], limits)
        if len(thinned) == len(found) or radius > expected / STEP:
            break
    return radius


def _thinned(
    found: Observations, points: Floats, radius: float, space: Space, random: np.random.Generator
) -> Observations:
    """Every so many observations, with errors that keep their combined weight."""
    some = found.points[:: 1 + len(found) // 20_000]
    near = (distances(points[:: 1 + len(points) // 50], some, space.wrap) < radius).sum(axis=1)
    crowd = np.sum(near**2.0) / max(near.sum(), 1) * len(found) / len(some)
    if crowd <= _MOST_NEAR:
        return found
    kept = found.take(np.flatnonzero(random.random(len(found)) * crowd < _MOST_NEAR))
    return kept.assign(error=kept.error * np.sqrt(len(kept) / len(found)))


@dataclass(frozen=True)
class _Twin:
    """One member as the truth, and the others as the background."""

    simulated: Observations
    sites: Observations  # some columns, with the other members as "predicted"
    truth: Floats

    def error(self, method: AnalysisMethod) -> float:
        return float(
            np.sum((analysis_at(method, self.simulated, self.sites).mean(axis=1) - self.truth) ** 2)
        )


def _twins(
    found: Observations, points: Floats, anomalies: Floats, random: np.random.Generator
) -> Iterator[_Twin]:
    """Many observations span many independent areas, and so need fewer truths."""
    members = anomalies.shape[1]
    truths = random.permutation(members)[: np.clip(24_000 // len(found), 2, 20)]
    tiles = scattered_tiles(points, np.arange(len(points)), 8)
    for number, truth in enumerate(truths):
        own = tiles[number :: len(truths)].ravel()
        own, others = own[own >= 0], np.arange(members) != truth
        value = found.ensemble[:, truth] + found.error * random.standard_normal(len(found))
        simulated = found.only("error").assign(value=value, predicted=found.ensemble[:, others])
        sites = Observations.at(points[own], found.space).assign(
            predicted=anomalies[own][:, others]
        )
        if len(own):
            yield _Twin(simulated, sites, anomalies[own, truth])
