"""Trying a method out on a few columns, with its own update and without a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda.arrays import Floats
from xda.covariance.fitting import robust_size, robust_squares
from xda.grids.space import Space
from xda.methods import Method
from xda.methods.analytic import AnalyticMethod
from xda.methods.block import Block, Evidence, Field, Workload
from xda.observations.innovations import Innovations
from xda.observations.schedule import EVERY_TIME
from xda.pipeline import sampling
from xda.pipeline.screening import Case, prepare

_FOLDS = 5
_SAMPLES, _MOST_SAMPLES = 4, 24  # of the full size, and of any


def evidence_of(method: Method, found: Innovations, space: Space) -> Evidence:
    case = Case(EVERY_TIME, None)
    return prepare(method, found, [case], space, diagnosed=False).get(case, Evidence.empty(space))


def analyze_columns(
    method: Method, evidence: Evidence, field: Field, points: Floats, space: Space, static: int = 0
) -> None:
    """Update a field (member, 1, column) in place."""
    block = Block([field], points, (len(points),), space, Workload(1, 1, np.float64), static=static)
    method._update(block, method._select(evidence, points, space))


def _analysis_at(method: Method, evidence: Evidence, at: Innovations, space: Space) -> Floats:
    """(observation, member), taking each observation for a column of the grid."""
    members = at.background if at.static is None else np.hstack([at.background, at.static])
    result = at.background.copy()
    for code in np.unique(at.variable):
        rows = at.variable == code
        extras = {key: each[None, rows] for key, each in at.extras.items()}
        field = Field(at.names[code], members[rows].T[:, None].copy(), extras)
        static = members.shape[1] - result.shape[1]
        analyze_columns(method, evidence, field, at.points[rows], space, static)
        result[rows] = field.values[: result.shape[1], 0].T
    return result


def _inflated(found: Innovations, factor: float) -> Innovations:
    mean = found.ensemble.mean(axis=1, keepdims=True)
    wider = mean + factor * (found.ensemble - mean)
    if found.static is None:
        return replace(found, background=wider)
    return replace(found, static=wider)


@dataclass(frozen=True)
class Trial:
    """Cross-validation in observation space, on a sample."""

    parts: Sequence[Innovations]  # each in random order, so that folds are every fifth row
    sizes: Mapping[int, float]  # of the departures, by variable
    space: Space

    @classmethod
    def draw(cls, method: Method, found: Innovations, space: Space) -> "Trial":
        size = 300 if isinstance(method, AnalyticMethod) else 600  # these solve for all at once
        random, departure = np.random.default_rng(method.seed), found.departure
        own = {code: np.flatnonzero(found.variable == code) for code in np.unique(found.variable)}
        together = [np.arange(len(found))] if method._joint else list(own.values())
        groups = [group for rows in together for group in sampling.groups_of(found, rows)]
        drawn = list(sampling.samples(found, groups, size, _SAMPLES, space.wrap, random))
        chosen = random.permutation(len(drawn))[:_MOST_SAMPLES]
        parts = [found.take(random.permutation(drawn[each].rows)) for each in chosen]
        sizes = {code: robust_size(departure[rows]) or 1.0 for code, rows in own.items()}
        return cls([each for each in parts if len(each) > 1], sizes, space)

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def cost(self, method: Method, inflation: float = 1.0) -> float:
        """Of the withheld observations' misfits, in the units of a negative log-likelihood."""
        parts = self.parts if inflation == 1 else [_inflated(e, inflation) for e in self.parts]
        misfit = np.concatenate([self._misfits(method, each) for each in parts])
        variable, cost = np.concatenate([each.variable for each in parts]), 0.0
        for code in np.unique(variable):
            own = misfit[variable == code] / self.sizes[code]
            cost += len(own) / 2 * np.log(robust_squares(own, 1.0).mean() + 1e-12)
        return cost

    def _misfits(self, method: Method, found: Innovations) -> Floats:
        misfit, folds = np.empty(len(found)), np.arange(len(found)) % _FOLDS
        *earlier, last = method._passes()
        for fold in np.unique(folds):
            used, withheld = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            state = found
            for each in earlier:
                evidence = evidence_of(each, state.take(used), self.space)
                state = replace(state, background=_analysis_at(each, evidence, state, self.space))
            evidence = evidence_of(last, state.take(used), self.space)
            analysis = _analysis_at(last, evidence, state.take(withheld), self.space)
            misfit[withheld] = found.value[withheld] - analysis.mean(axis=1)
        return misfit
