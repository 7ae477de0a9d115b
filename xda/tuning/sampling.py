"""The innovations that options are estimated from, and samples of them of a bounded size."""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError
from xda.kernels.distance import distances
from xda.kernels.tiles import spatial_order
from xda.observations.intermittence import wet_spread
from xda.observations.operators import DerivedField, ObservationOperator
from xda.observations.placement import with_nearest
from xda.observations.quality import groups_by
from xda.observations.table import Observations, label
from xda.pipeline.plan import Plan

FEWEST = 10  # observations that have a neighbour

_MOST_GROUPS = 200
_GROSS = 6.0  # robust standard deviations
_HUBER = 3.0  # sizes, beyond which a misfit's loss grows linearly
_EXAMPLES = {
    "length_scale": '"100 km"',
    "radius": '"300 km"',
    "correlation": '"gaussian"',
    "ensemble_weight": "0.5",
}


class TooFew(XdaError):
    """The observations do not allow an estimate."""


def too_few(plan: Plan, unknown: Collection[str], what: str) -> TooFew:
    cure = ", ".join(f"{name}={_EXAMPLES.get(name, '...')}" for name in unknown)
    return TooFew(
        f"{plan.method.name} cannot estimate {', '.join(unknown)}: that takes {FEWEST} usable "
        f"observations that share a time and a level and differ from the background, and there "
        f"are fewer{what}. Give what is missing, as in {cure}."
    )


class Sample(NamedTuple):
    rows: Integers  # of the innovations
    thinning: float


def provisional(plan: Plan) -> Plan:
    """A plan that can be observed: unknown sizes are one, and nothing is checked or inflated."""
    options: dict[str, Any] = {name: plan.method._stand_in(name) for name in plan.unknowns}
    if "obs_error" in options:
        options["obs_error"] = dict.fromkeys(plan.without_errors, 1.0)
    neutral = {"qc": None, "inflation": 1.0, "additive": None, "stride": 1}
    own = plan.method._options()
    return plan.with_options(options | {key: each for key, each in neutral.items() if key in own})


def innovations(plan: Plan, observed: Observations) -> Observations:
    """The usable rows, with the plan's own errors. The analysis itself reports the others."""
    table = with_nearest(plan.observations, plan.operator, plan.background)
    return plan.screening(observed.assign(error=table.error, layer=table.layer), table.status)[1]


def robust_size(values: Floats) -> float:
    """The standard deviation about zero, unmoved by up to a quarter of gross errors."""
    sizes = np.abs(values[values != 0])  # dry stations in a dry forecast say nothing of the size
    return float(np.quantile(sizes, 0.75) / 1.15) if sizes.size else 0.0


def is_gross(departure: Floats) -> Booleans:
    centred = departure - np.median(departure)
    return np.abs(centred) > _GROSS * robust_size(centred)


def robust_squares(misfit: Floats, size: float) -> Floats:
    """Huber's loss: squares up to a few times `size`, and only linear beyond."""
    inner = np.minimum(np.abs(misfit), _HUBER * size)
    return inner * (2 * np.abs(misfit) - inner)  # type: ignore[no-any-return]


def without_gross_errors(found: Observations) -> Observations:
    departure, gross = found.departure, np.zeros(len(found), bool)
    for _, rows in found.by_variable():
        wet = wet_spread(found.value[rows], departure[rows])
        gross[rows] = (
            np.abs(departure[rows]) > 2 * _GROSS * wet if wet else is_gross(departure[rows])
        )
    return found.where(~gross)


def groups_of(found: Observations, rows: Integers) -> list[Integers]:
    """Rows that may be paired, being of one time and one level."""
    groups = groups_by(label(found.slot[rows], found.layer[rows])) if len(rows) else ()
    return [rows[each] for each in groups if len(each) > 1]


def samples(
    found: Observations,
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


def _divided(found: Observations, rows: Integers, size: int) -> Iterator[Integers]:
    rows = _distinct(found, rows)
    each = math.ceil(len(rows) / math.ceil(len(rows) / size))
    ordered = rows[spatial_order(found.points[rows], each)]
    yield from np.split(ordered, range(each, len(rows), each))


def _distinct(found: Observations, rows: Integers) -> Integers:
    """A station's repeated reports predict each other, and would pass for a perfect instrument."""
    along = [found["along"][rows]] if "along" in found else []
    keys: Array = np.column_stack([found.points[rows], found.variable[rows], *along])
    return rows[np.sort(np.unique(keys, axis=0, return_index=True)[1])]


def cell_size(table: Observations, H: ObservationOperator) -> float:
    """The typical width of the observed cells: the analysis can hold nothing finer."""
    widths: list[float] = []
    for part in (*H.own, *(each for each in H.parts if isinstance(each, DerivedField))):
        used = np.flatnonzero(table.used[part.rows])
        nodes = part.stencil.place.node[used[:: 1 + len(used) // 50], 0]
        points = part.layout.grid.points(nodes.ravel()).reshape(*nodes.shape, 3)
        widths += [float(distances(each, each, table.space.wrap).max()) for each in points]
    known = [each for each in widths if each > 0]
    return float(np.median(known)) / np.sqrt(2) if known else 0.0


def extent(points: Floats) -> float:
    return float(np.linalg.norm(np.ptp(points, axis=0)))
