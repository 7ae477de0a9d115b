"""Estimating the options that were left out. This reads data, also from a lazy background."""

import logging
import math
from collections.abc import Iterator

import numpy as np

from xda.analysis.gathering import gather
from xda.analysis.plan import Plan
from xda.analysis.tasks import Promise, Tasks
from xda.arrays import Floats, Integers
from xda.covariance.radius import estimate_radius, sample_groups, squared_correlations
from xda.errors import XdaError
from xda.grids.background import Layout
from xda.grids.geometry import Corners
from xda.observations.stencils import Stencil

logger = logging.getLogger("xda")

_MOST_NODES = 500_000


def estimate(tasks: Tasks, plan: Plan) -> dict[str, float]:
    unknown = plan.method._unknowns()
    if not unknown:
        return {}
    if not plan.method._ensemble:
        raise XdaError(
            f"{plan.method.name} needs {' and '.join(unknown)}, as in "
            'radius="300 km" for cressman and barnes, or length_scale="100 km", '
            "background_error=1.5 for oi."
        )
    radius = float(f"{_ensemble_radius(tasks, plan):.3g}")
    unit = " km" if plan.background.space.has_length_units else ""
    logger.info("Estimated radius: %g%s, from the ensemble's correlations.", radius, unit)
    return {"radius": radius}


def _ensemble_radius(tasks: Tasks, plan: Plan) -> float:
    samples = list(_samples(tasks, plan))
    values = tasks.compute(tasks.add("sample", list, [promise for _, promise in samples]))
    pairs = [
        squared_correlations(
            points, each.reshape(*points.shape[:2], -1), plan.background.space.wrap
        )
        for (points, _), each in zip(samples, values, strict=True)
    ]
    distance, squared = np.hstack(pairs)
    if not len(distance):  # no two points have any spread, so the radius matters little
        everywhere = np.concatenate([points.reshape(-1, 3) for points, _ in samples])
        return float(2 * np.linalg.norm(np.ptp(everywhere, axis=0))) or 1.0
    return estimate_radius(distance, squared, plan.background.members)


def _samples(tasks: Tasks, plan: Plan) -> Iterator[tuple[Floats, Promise]]:
    """Groups of grid values of the observed variables, each group on one level at one time."""
    dataset, random = plan.background.dataset, np.random.default_rng(plan.method.seed)
    layouts = plan.background.layouts
    observed = [layouts[name] for name in plan.matched.names if name in layouts]
    for layout in ([each for each in observed if each.member] or plan.targets)[:4]:
        count = math.prod(dataset.sizes[dim] for dim in layout.grid.dims)
        nodes = np.arange(count)
        if count > _MOST_NODES:
            nodes = np.sort(random.choice(count, _MOST_NODES, replace=False))
        points = layout.grid.points(nodes)
        groups = sample_groups(points, random)
        stencil = _at_nodes(layout, nodes[groups], dict(dataset.sizes), random)
        yield points[groups], gather(tasks, stencil, layout, dataset.variables[layout.name])


def _at_nodes(
    layout: Layout, nodes: Integers, sizes: dict[object, int], random: np.random.Generator
) -> Stencil:
    def along(dim: object) -> Corners:
        index = random.integers(sizes.get(dim, 1), size=len(nodes))
        return Corners(np.repeat(index, nodes.shape[1])[:, None], np.ones((nodes.size, 1)))

    place = Corners(nodes.reshape(-1, 1, 1), np.ones((nodes.size, 1, 1)))
    level = along(layout.rows[0] if layout.rows else None)
    return Stencil(np.arange(nodes.size), along(layout.time), level, place)
