"""The one search for a positive option, in as few costly trials as will do."""

import math
from collections.abc import Callable, Iterable

import numpy as np

STEP = 1.6


def minimize(
    cost: Callable[[float], float], starts: Iterable[float], limits: tuple[float, float]
) -> float:
    """From the best start, go downhill until the neighbours within a step are both worse.

    A parabola through those three then gives the answer, which also smooths a noisy cost.
    """
    low, high, step = math.log(limits[0]), math.log(limits[1]), math.log(STEP)
    if high <= low:
        return limits[0]
    tried = {x: cost(math.exp(x)) for x in np.unique(np.clip(np.log(list(starts)), low, high))}
    while True:
        best = min(tried, key=tried.__getitem__)
        left = max((x for x in tried if x < best), default=-math.inf)
        right = min((x for x in tried if x > best), default=math.inf)
        if best > low and best - left > 1.01 * step:
            new = max(best - step, (best + left) / 2, low)
        elif best < high and right - best > 1.01 * step:
            new = min(best + step, (best + right) / 2, high)
        else:
            break
        tried[new] = cost(math.exp(new))
    if math.isinf(right - left):
        return math.exp(best)
    below, above = best - left, right - best
    rise_below, rise_above = tried[left] - tried[best], tried[right] - tried[best]
    curvature = below * rise_above + above * rise_below
    shift = (above**2 * rise_below - below**2 * rise_above) / (2 * curvature) if curvature else 0
    return math.exp(best + shift)
