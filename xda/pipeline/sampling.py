"""The innovations that options are estimated from, and samples of them of a bounded size."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xda.arrays import Array, Floats, Integers
from xda.covariance.fitting import is_gross
from xda.kernels.distance import distances
from xda.kernels.tiles import spatial_order
from xda.observations.innovations import Innovations
from xda.observations.quality import label
from xda.observations.status import is_used
from xda.pipeline.plan import Plan
from xda.pipeline.screening import Observed, Outcome, screen
from xda.pipeline.sources import Interpolated

_STAND_INS = {"correlation": "gaussian", "ensemble_weight": 0.5}
_MOST_GROUPS = 200


class Sample(NamedTuple):
    rows: Integers  # of the innovations
    thinning: float


def provisional(plan: Plan) -> Plan:
    """A plan that can be observed: unknown sizes are one, and nothing is checked or inflated."""
    options: dict[str, Any] = {name: _STAND_INS.get(name, 1.0) for name in plan.unknowns}
    if "obs_error" in options:
        options["obs_error"] = dict.fromkeys(plan.without_errors, 1.0)
    neutral = {"qc": None, "inflation": 1.0, "additive": None, "stride": 1}
    own = plan.method._options()
    return plan.with_options(options | {key: each for key, each in neutral.items() if key in own})


def innovations(plan: Plan, values: Observed) -> Innovations:
    """The usable rows. The analysis itself reports the others."""
    screening = plan.screening
    as_placed = Outcome(screening.status, *[screening.table.error] * 3)
    found = screen(plan.method, screening, values, earlier=as_placed)[1]
    return replace(found, layer=plan.placement.nearest()[1][found.row])


def without_gross_errors(found: Innovations) -> Innovations:
    departure, gross = found.departure, np.zeros(len(found), bool)
    for code in np.unique(found.variable):
        gross[found.variable == code] = is_gross(departure[found.variable == code])
    return found.take(np.flatnonzero(~gross)) if gross.any() else found


def groups_of(found: Innovations, rows: Integers) -> list[Integers]:
    """Rows that may be paired, being of one time and one level."""
    if not len(rows):
        return []
    labels = label(found.slot[rows], found.layer[rows])
    order = np.argsort(labels, kind="stable")
    groups = np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)
    return [each for each in groups if len(each) > 1]


def samples(
    found: Innovations,
    groups: list[Integers],
    size: int,
    count: int,
    period: Floats,
    random: np.random.Generator,
    thinned: bool = False,
) -> Iterator[Sample]:
    """About `count` compact sets of `size` rows at most; all rows, if they are no more than that.

    If `thinned`, a third of the sets are drawn from wider areas, so that they see long scales.
    """
    sizes = np.array([len(each) for each in groups])
    if sizes.sum() <= size * count and len(groups) <= _MOST_GROUPS:
        for rows in groups:
            yield from (Sample(each, 1.0) for each in _divided(found, rows, size))
        return
    left, wide = size * count, count // 3 if thinned else 0
    shares = [0.0] * (count - wide) + np.linspace(1, 0, wide, endpoint=False).tolist()
    for number, group in enumerate(random.choice(len(groups), _MOST_GROUPS, p=sizes / sizes.sum())):
        rows = groups[group]
        thinning = max(len(rows) / size, 1.0) ** shares[number % count]
        rows = rows[random.random(len(rows)) * thinning < 1]
        apart = distances(found.points[random.choice(rows, 1)], found.points[rows], period)[0]
        near = np.sort(rows[np.argpartition(apart, min(size, len(rows)) - 1)[:size]])
        yield Sample(_distinct(found, near), thinning)
        if (left := left - len(near)) <= 0:
            return


def _divided(found: Innovations, rows: Integers, size: int) -> Iterator[Integers]:
    rows = _distinct(found, rows)
    each = math.ceil(len(rows) / math.ceil(len(rows) / size))
    ordered = rows[spatial_order(found.points[rows], each)]
    yield from np.split(ordered, range(each, len(rows), each))


def _distinct(found: Innovations, rows: Integers) -> Integers:
    """A station's repeated reports predict each other, and would pass for a perfect instrument."""
    keys: Array = np.column_stack([found.points[rows], found.variable[rows]])
    return rows[np.sort(np.unique(keys, axis=0, return_index=True)[1])]


def cell_size(plan: Plan) -> float:
    """The typical width of the observed cells: the analysis can hold nothing finer."""
    widths: list[float] = []
    for source in plan.placement.sources:
        if isinstance(source, Interpolated):
            used = np.flatnonzero(is_used(plan.placement.status[source.rows]))
            nodes = source.stencil.place.node[used[:: 1 + len(used) // 50], 0]
            points = source.layout.grid.points(nodes.ravel()).reshape(*nodes.shape, 3)
            widths += [distances(each, each, plan.background.space.wrap).max() for each in points]
    known = [each for each in widths if each > 0]
    return float(np.median(known)) / np.sqrt(2) if known else 0.0


def extent(points: Floats) -> float:
    return float(np.linalg.norm(np.ptp(points, axis=0)))
