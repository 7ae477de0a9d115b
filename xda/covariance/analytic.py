"""B = D^½ C D^½ among points that may have further axes, scaled to the horizontal."""

from dataclasses import dataclass

import numpy as np

from xda.arrays import Floats, Integers
from xda.covariance.correlations import Correlation
from xda.covariance.observation_errors import ObservationErrors
from xda.covariance.solver import NEGLIGIBLE
from xda.kernels.distance import distances

_TRIED = np.geomspace(1e-2, 1e3, 20_000)  # values of r


@dataclass(frozen=True)
class AnalyticCovariance:
    correlation: Correlation
    length_scale: float
    points: Floats  # (observation, axis)
    period: Floats

    def correlations(self, first: Integers, second: Integers) -> Floats:
        apart = distances(self.points[first], self.points[second], self.period)
        return self.correlation(apart / self.length_scale)

    def entries(self, G: Floats, first: Integers, second: Integers) -> Floats:
        """Of H B Hᵀ = C ∘ G Gᵀ, where G (observation, variable) is ∂H/∂variable times its error."""
        return self.correlations(first, second) * (G[first] @ G[second].T)

    def reach(self, negligible: float) -> float:
        """The distance beyond which no correlation exceeds this."""
        counting = np.flatnonzero(np.abs(self.correlation(_TRIED)) > negligible)
        return float(np.append(_TRIED, np.inf)[counting.max(initial=0) + 1] * self.length_scale)


def negligible_correlation(variance: Floats, errors: ObservationErrors) -> float:
    """One too small to matter, given the background's variance at the observations."""
    independent = errors.least_variance / errors.error.min() ** 2
    ratio = float(np.max(variance / errors.error**2)) / independent
    return float(max(NEGLIGIBLE / max(ratio, 1.0), 1e-17))
