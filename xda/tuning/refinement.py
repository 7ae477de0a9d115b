"""Fitting a method's options to withheld observations."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from xda.covariance.inflation import variance_factor
from xda.covariance.minimizing import minimize
from xda.io import Source
from xda.methods import Method
from xda.observations.innovations import Innovations
from xda.observations.status import is_used
from xda.options import is_adaptive
from xda.pipeline import estimation, sampling
from xda.pipeline.ensemble_radius import longest_radius
from xda.pipeline.pipeline import tasks_for
from xda.pipeline.plan import Plan, make_plan, read
from xda.pipeline.static_covariance import OPTIONS, static_covariance
from xda.pipeline.trials import Trial
from xda.state.space import StateSpace

_INFLATIONS = (0.1, 30.0)
# The cost of straying from the first estimate by a factor of e. Misfits judge only the mean, so
# the inflation stays near the one that makes the spread honest.
_TRUST = {"radius": 3.0, "inflation": 20.0}


def tune(
    background: StateSpace, obs: Source, method: Method, given: Collection[str]
) -> tuple[Method, dict[str, Any]]:
    """The fitted method, and what was fitted. Options are fixed if `given`, or not at default."""
    free = set(method._options()) - set(given) - set(method._chosen())
    method, lacking = _with_stand_in_errors(background, obs, method)
    plan = make_plan(background, obs, method)
    tasks = tasks_for(background)
    readings = estimation.read_background(tasks, plan)
    values: dict[str, Any] = {}
    if lacking:
        values = _observation_errors(plan, readings, lacking)
        plan = plan.with_options(values)
    unknown = plan.unknowns
    values |= estimation.estimate(tasks, plan, readings)
    plan = plan.with_options(values)
    plan.check()
    if "inflation" in method._options():
        tuned = [*["radius"] * ("radius" in unknown), *["inflation"] * ("inflation" in free)]
        refined = _refined(plan, readings, tuned) if tuned else {}
        estimation.report(plan, refined)
        values, plan = values | refined, plan.with_options(refined)
    return plan.method, values


def _with_stand_in_errors(
    background: StateSpace, obs: Source, method: Method
) -> tuple[Method, list[str]]:
    """An ensemble method does not estimate observation errors unless it is tuned."""
    if not method._needs_errors or "background_error" in method._fields():
        return method, []
    matched = read(obs, background, method, method.operators)
    stated = set(matched.variable[~np.isnan(matched.error)])
    usable = np.unique(matched.variable[is_used(matched.status)])
    lacking = [matched.names[code] for code in usable if code not in stated]
    if not lacking:
        return method, []
    known = method.obs_error if isinstance(method.obs_error, Mapping) else {}
    return method._with(obs_error={**known, **dict.fromkeys(lacking, 1.0)}), lacking


def _observation_errors(
    plan: Plan, readings: estimation.Readings, lacking: list[str]
) -> dict[str, Any]:
    """The part of the innovations that neighbours do not share (Hollingsworth, Lönnberg 1986)."""
    working = sampling.provisional(plan)
    found = sampling.without_gross_errors(sampling.innovations(working, readings.observed))
    fitted = static_covariance(working, found, OPTIONS, lacking)
    values = {"obs_error": estimation.rounded(fitted["obs_error"])}
    estimation.report(plan, values)
    return values


def _refined(plan: Plan, readings: estimation.Readings, options: list[str]) -> dict[str, float]:
    """One option after the other, twice, each held loosely to its first estimate."""
    working = sampling.provisional(plan)
    found = sampling.innovations(working, readings.observed)
    trial = estimation.draw_trial(working, found, options)
    first: dict[str, Any] = {"radius": plan.method._options().get("radius"), "inflation": 1.0}
    if isinstance(given := plan.method._options()["inflation"], int | float):
        first["inflation"] = given
    if "inflation" in options or is_adaptive(given):
        first["inflation"] = _inflation_from_innovations(found)
    best = dict(first)
    for option in options[::-1] * len(options):
        limits = _INFLATIONS if option == "inflation" else _radii(plan, first[option])

        def cost(value: float, option: str = option) -> float:
            straying = _TRUST[option] * math.log(value / first[option]) ** 2
            return _cost(trial, working.method, best | {option: value}, options) + straying

        best[option] = minimize(cost, [best[option]], limits)
    return {option: estimation.rounded(best[option]) for option in options}


def _radii(plan: Plan, first: float) -> tuple[float, float]:
    return first / 8, min(first * 8, longest_radius(plan.method, plan.background.space))


def _cost(trial: Trial, method: Method, values: Mapping[str, Any], tuned: list[str]) -> float:
    local = method._with(radius=values["radius"]) if "radius" in tuned else method
    return trial.cost(local, values["inflation"])


def _inflation_from_innovations(found: Innovations) -> float:
    error, spread = found.fixed_and_inflatable
    factor = variance_factor(found.departure, error, spread)
    # Where the observations' errors hide the background's, the estimate is mostly noise.
    doubt = np.sqrt(2 / len(found)) * np.mean(error**2) / (np.mean(spread**2) or 1.0)
    return float(np.clip(np.sqrt(max(factor, min(2 * doubt, 1.0))), *_INFLATIONS))
