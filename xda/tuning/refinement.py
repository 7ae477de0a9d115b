"""Fitting an ensemble method's radius and inflation to withheld observations."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from xda.methods.base import Method
from xda.methods.families import AnalysisMethod
from xda.observations.positions import scaled_columns
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.tuning.inflation import fixed_and_inflatable, variance_factor
from xda.tuning.localization import longest_radius
from xda.tuning.sampling import innovations, provisional
from xda.tuning.trials import Trial, minimize

_INFLATIONS = (0.1, 30.0)
# The cost of straying from the first estimate by a factor of e. Misfits judge only the mean, so
# the inflation stays near the one that makes the spread honest.
_TRUST = {"radius": 3.0, "inflation": 20.0}


def refined(plan: Plan, observed: Observations, options: list[str]) -> dict[str, float]:
    """One option after the other, twice, each held loosely to its first estimate."""
    working = provisional(plan)
    located = scaled_columns(working.method._needs, plan.observations, plan.background)
    found = innovations(working, observed.assign(**located))
    trial = Trial.draw(working, found, options)
    first: dict[str, Any] = {"radius": plan.method._options().get("radius"), "inflation": 1.0}
    if isinstance(given := plan.method._options()["inflation"], int | float):
        first["inflation"] = given
    if "inflation" in options or plan.method._inflation.is_estimated:
        first["inflation"] = inflation_from_innovations(working.method, found)
    best = dict(first)
    for option in options[::-1] * len(options):
        limits = _INFLATIONS if option == "inflation" else _radii(plan, first[option])

        def cost(value: float, option: str = option) -> float:
            straying = _TRUST[option] * math.log(value / first[option]) ** 2
            return _cost(trial, working.method, best | {option: value}, options) + straying

        best[option] = minimize(cost, [best[option]], limits)
    return {option: best[option] for option in options}


def _radii(plan: Plan, first: float) -> tuple[float, float]:
    return first / 8, min(first * 8, longest_radius(plan.method, plan.background.space))


def _cost(
    trial: Trial, method: AnalysisMethod, values: Mapping[str, Any], tuned: list[str]
) -> float:
    local = method._with(radius=values["radius"]) if "radius" in tuned else method
    return trial.cost(local, values["inflation"])


def inflation_from_innovations(method: Method, found: Observations) -> float:
    error, spread = fixed_and_inflatable(method, found)
    factor = variance_factor(found.departure, error, spread)
    # Where the observations' errors hide the background's, the estimate is mostly noise.
    doubt = np.sqrt(2 / len(found)) * np.mean(error**2) / (np.mean(spread**2) or 1.0)
    return float(np.clip(np.sqrt(max(factor, min(2 * doubt, 1.0))), *_INFLATIONS))
