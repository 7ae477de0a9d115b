"""Trying a method out at the observations alone, and the one search for an option's best value."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xda.arrays import Floats
from xda.covariance.inflation import Inflation
from xda.methods.dual import DualMethod
from xda.methods.families import AnalysisMethod
from xda.observations.intermittence import wet_spread
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.tuning.sampling import (
    FEWEST,
    groups_of,
    robust_size,
    robust_squares,
    samples,
    too_few,
    without_gross_errors,
)

_FOLDS = 5
_SAMPLES, _MOST_SAMPLES = 4, 24  # of the full size, and of any
STEP = 1.6  # the factor between neighbouring values that the search tries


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


def analysis_at(method: AnalysisMethod, used: Observations, sites: Observations) -> Floats:
    """(site, member), taking each site for a column whose background is its "predicted"."""
    prepared = (
        method._prepare(used.in_spatial_order()) if len(used) else Observations.none(sites.space)
    )
    return method._update_points(prepared, sites, sites.predicted[:, None])[:, 0]


def _inflated(found: Observations, factor: float) -> Observations:
    wider = Inflation(factor).spread(found.ensemble.T).T
    return found.assign(**{"static" if "static" in found else "predicted": wider})


@dataclass(frozen=True)
class Trial:
    """Cross-validation in observation space, on a sample."""

    parts: Sequence[Observations]  # each in random order, so that folds are every fifth row
    sizes: Mapping[int, float]  # of the departures, by variable

    @classmethod
    def draw(cls, plan: Plan, found: Observations, options: Sequence[str]) -> Trial:
        """`options` are those that it is for."""
        method, found = plan.method, without_gross_errors(found)
        size = 300 if isinstance(method, DualMethod) else 600  # these solve for all at once
        random, departure = np.random.default_rng(method.seed), found.departure
        own = {code: np.flatnonzero(found.variable == code) for code in np.unique(found.variable)}
        together = [np.arange(len(found))] if method._joint else list(own.values())
        groups = [group for rows in together for group in groups_of(found, rows)]
        drawn = list(samples(found, groups, size, _SAMPLES, found.space.wrap, random))
        chosen = random.permutation(len(drawn))[:_MOST_SAMPLES]
        parts = [found.take(random.permutation(drawn[each].rows)) for each in chosen]
        if sum(len(each) for each in parts if len(each) > 1) < FEWEST:
            raise too_few(plan, options, "")
        sizes = {
            code: wet_spread(found.value[rows], departure[rows])
            or robust_size(departure[rows])
            or 1.0
            for code, rows in own.items()
        }
        return cls([each for each in parts if len(each) > 1], sizes)

    def cost(self, method: AnalysisMethod, inflation: float = 1.0) -> float:
        """Of the withheld observations' misfits, in the units of a negative log-likelihood."""
        parts = self.parts if inflation == 1 else [_inflated(e, inflation) for e in self.parts]
        misfit = np.concatenate([self._misfits(method, each) for each in parts])
        variable, cost = np.concatenate([each.variable for each in parts]), 0.0
        for code in np.unique(variable):
            own = misfit[variable == code] / self.sizes[code]
            cost += len(own) / 2 * np.log(robust_squares(own, 1.0).mean() + 1e-12)
        return cost

    def _misfits(self, method: AnalysisMethod, found: Observations) -> Floats:
        misfit, folds = np.empty(len(found)), np.arange(len(found)) % _FOLDS
        *earlier, last = method._passes()
        for fold in np.unique(folds):
            state, withheld = found, folds == fold
            for each in earlier:
                state = state.assign(predicted=analysis_at(each, state.where(~withheld), state))
            analysis = analysis_at(last, state.where(~withheld), state.where(withheld))
            misfit[withheld] = found.value[withheld] - analysis.mean(axis=1)
        return misfit
