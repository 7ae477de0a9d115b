"""A localization radius from where an ensemble's correlations sink into sampling noise."""

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.distance import distances
from xda.kernels.tiles import spatial_order

_GROUPS = 400
_GROUP_SIZE = 12
_BINS = 30


def sample_groups(points: Floats, random: np.random.Generator) -> Integers:
    """Groups (group, point) of indices whose distances cover every scale of the grid."""
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    order = placed[spatial_order(points[placed], 1)]
    # In this order, points k apart lie about as far apart as a patch of k points is wide.
    steps = np.exp(random.uniform(-1, np.log(len(order)), (_GROUPS, _GROUP_SIZE)))
    steps *= random.choice([-1, 1], steps.shape)
    anchors = random.integers(len(order), size=(_GROUPS, 1))
    return np.take(order, anchors + steps.astype(int), mode="wrap")  # type: ignore[no-any-return]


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
