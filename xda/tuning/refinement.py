"""Fitting a method's options to withheld observations."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from xda.io.collect import Source
from xda.methods.base import Method
from xda.methods.families import AnalysisMethod
from xda.observations.matching import with_errors, without_errors
from xda.observations.positions import scaled_columns
from xda.observations.table import Observations
from xda.pipeline.analysis import read
from xda.pipeline.plan import Plan, make_plan
from xda.state.space import StateSpace
from xda.tuning.covariance import COVARIANCE_OPTIONS, static_covariance
from xda.tuning.estimation import Readings, estimate, read_background, report, rounded
from xda.tuning.inflation import fixed_and_inflatable, variance_factor
from xda.tuning.localization import longest_radius
from xda.tuning.sampling import innovations, provisional, without_gross_errors
from xda.tuning.trials import Trial, minimize

_INFLATIONS = (0.1, 30.0)
# The cost of straying from the first estimate by a factor of e. Misfits judge only the mean, so
# the inflation stays near the one that makes the spread honest.
_TRUST = {"radius": 3.0, "inflation": 20.0}


def tune(
    background: StateSpace, obs: Source, method: AnalysisMethod, given: Collection[str]
) -> tuple[Method, dict[str, Any]]:
    """The fitted method, and what was fitted. Options are fixed if `given`, or not at default."""
    free, table = (
        set(method._options()) - set(given) - set(method._chosen()),
        read(obs, background, method),
    )
    # An ensemble method does not estimate observation errors unless it is tuned.
    estimates_them = "background_error" in method._needs.fields or not method._needs_errors
    lacking = [] if estimates_them else without_errors(table)
    plan = make_plan(background, with_errors(table, dict.fromkeys(lacking, 1.0)), method)
    readings, unknown = read_background(plan), plan.unknowns
    if lacking:
        plan = plan.with_estimates(_observation_errors(plan, readings, lacking))
    plan = plan.with_estimates(estimate(plan, readings))
    if "inflation" in method._options():
        is_plain = "radius" in unknown and isinstance(plan.estimated["radius"], float)
        options = [*["radius"] * is_plain, *["inflation"] * ("inflation" in free)]
        refined = _refined(plan, readings, options) if options else {}
        report(background, refined)
        plan = plan.with_estimates(refined)
    (provisional(plan) if plan.method._inflation.is_estimated else plan).check()
    return plan.method, {
        option: value for option, value in plan.estimated.items() if value is not None
    }


def _observation_errors(plan: Plan, readings: Readings, lacking: list[str]) -> dict[str, Any]:
    """The part of the innovations that neighbours do not share (Hollingsworth, Lönnberg 1986)."""
    working = provisional(plan)
    found = without_gross_errors(innovations(working, readings.observed))
    fitted = static_covariance(working, found, COVARIANCE_OPTIONS, lacking)
    values = {"obs_error": rounded(fitted["obs_error"])}
    report(plan.background, values)
    return values


def _refined(plan: Plan, readings: Readings, options: list[str]) -> dict[str, float]:
    """One option after the other, twice, each held loosely to its first estimate."""
    working = provisional(plan)
    located = scaled_columns(working.method._needs, plan.observations, plan.background)
    found = innovations(working, readings.observed.assign(**located))
    trial = Trial.draw(working, found, options)
    first: dict[str, Any] = {"radius": plan.method._options().get("radius"), "inflation": 1.0}
    if isinstance(given := plan.method._options()["inflation"], int | float):
        first["inflation"] = given
    if "inflation" in options or plan.method._inflation.is_estimated:
        first["inflation"] = _inflation_from_innovations(working.method, found)
    best = dict(first)
    for option in options[::-1] * len(options):
        limits = _INFLATIONS if option == "inflation" else _radii(plan, first[option])

        def cost(value: float, option: str = option) -> float:
            straying = _TRUST[option] * math.log(value / first[option]) ** 2
            return _cost(trial, working.method, best | {option: value}, options) + straying

        best[option] = minimize(cost, [best[option]], limits)
    return {option: rounded(best[option]) for option in options}


def _radii(plan: Plan, first: float) -> tuple[float, float]:
    return first / 8, min(first * 8, longest_radius(plan.method, plan.background.space))


def _cost(
    trial: Trial, method: AnalysisMethod, values: Mapping[str, Any], tuned: list[str]
) -> float:
    local = method._with(radius=values["radius"]) if "radius" in tuned else method
    return trial.cost(local, values["inflation"])


def _inflation_from_innovations(method: Method, found: Observations) -> float:
    error, spread = fixed_and_inflatable(method, found)
    factor = variance_factor(found.departure, error, spread)
    # Where the observations' errors hide the background's, the estimate is mostly noise.
    doubt = np.sqrt(2 / len(found)) * np.mean(error**2) / (np.mean(spread**2) or 1.0)
    return float(np.clip(np.sqrt(max(factor, min(2 * doubt, 1.0))), *_INFLATIONS))
