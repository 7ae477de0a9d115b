"""Turning "auto" into numbers. This reads data, also from a lazy background."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xda.arrays import Floats
from xda.errors import XdaError
from xda.methods.base import Method
from xda.observations.table import Observations
from xda.pipeline.observing import inflate, observe
from xda.pipeline.plan import Plan
from xda.state.space import StateSpace
from xda.tuning.covariance import COVARIANCE_OPTIONS, static_covariance
from xda.tuning.radius import GridSample, ensemble_radius, grid_samples
from xda.tuning.sampling import cell_size, extent, innovations, provisional, without_gross_errors
from xda.tuning.trials import Trial, minimize

logger = logging.getLogger("xda")
_LENGTHS = ("radius", "length_scale")
_MOST_INFLATION = 10.0  # beyond it something else is wrong


def tuned(plan: Plan, memory: tuple[float, float] | None = None) -> Plan:
    """The step of an analysis. `memory` is an earlier adaptive inflation, and its weight."""
    plan = plan.with_estimates(estimate(plan))
    if plan.method._inflation.is_adaptive:
        plan = plan.with_estimates({"inflation": _adaptive_inflation(plan, memory)})
    return plan


@dataclass(frozen=True)
class Readings:
    """All that estimates need of the background. It serves any subset of the observations."""

    observed: Observations
    samples: Sequence[GridSample]


def read_background(plan: Plan) -> Readings:
    tasks, working = plan.tasks(), provisional(plan)
    samples = (
        grid_samples(tasks, plan) if "radius" in plan.unknowns and plan.method._ensemble else []
    )
    readings: Readings = tasks.compute(
        tasks.add("readings", Readings, observe(tasks, working, inflate(working)), samples)
    )
    return readings


def estimate(plan: Plan, readings: Readings | None = None) -> dict[str, Any]:
    """A value for each of the plan's unknowns, rounded so that it can be typed back in."""
    if not (unknown := plan.unknowns):
        return {}
    if others := set(unknown) - {*COVARIANCE_OPTIONS, "radius", "ensemble_weight"}:
        raise XdaError(f"{plan.method.name} cannot estimate {', '.join(sorted(others))}. Give it.")
    readings, working = readings or read_background(plan), provisional(plan)
    found, values = innovations(working, readings.observed), {}
    if not len(found) and unknown != ["radius"] * plan.method._ensemble:
        return {option: getattr(working.method, option) for option in unknown}  # any will do
    if static := [option for option in COVARIANCE_OPTIONS if option in unknown]:
        values = rounded(
            static_covariance(working, without_gross_errors(found), static, plan.without_errors)
        )
        working, found = working.with_options(values), _with_sizes(found, values)
    if "radius" in unknown and plan.method._ensemble:
        values["radius"] = rounded(ensemble_radius(working, found, readings.samples))
    elif "radius" in unknown:
        values["radius"] = rounded(_correction_radius(working, found))
    if "ensemble_weight" in unknown:
        values["ensemble_weight"] = rounded(_ensemble_weight(working.with_options(values), found))
    report(plan.background, values)
    return values


def rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: rounded(each) for key, each in value.items()}
    return value if isinstance(value, str) or callable(value) else float(f"{value:.3g}")


def report(background: StateSpace, values: Mapping[str, Any]) -> None:
    unit = " km" if background.space.has_length_units else ""
    for option, value in values.items():
        shown = f"{value:g}" if isinstance(value, float) else value
        logger.info("Estimated %s: %s%s.", option, shown, unit * (option in _LENGTHS))


def _with_sizes(found: Observations, values: Mapping[str, Any]) -> Observations:
    """Put the estimates in place of the provisional ones, which are factors of one."""

    def factor(option: str) -> Any:
        sizes = values.get(option, 1.0)
        return found.for_each_row(sizes, 1.0) if isinstance(sizes, Mapping) else sizes

    stated = found["background_error"] * factor("background_error")
    return found.assign(error=found.error * factor("obs_error"), background_error=stated)


def _correction_radius(plan: Plan, found: Observations) -> float:
    trial = Trial.draw(plan, found, ["radius"])
    longest = 2 * max(extent(each.points) for each in trial.parts)
    shortest = max(1.5 * cell_size(plan.observations, plan.operator), longest / 500)
    limits = shortest, max(longest, shortest)
    starts = np.geomspace(*limits, 7)[1:-1]
    return minimize(lambda radius: trial.cost(plan.method._with(radius=radius)), starts, limits)


def _ensemble_weight(plan: Plan, found: Observations) -> float:
    trial = Trial.draw(plan, found, ["ensemble_weight"])
    weights = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    costs = [trial.cost(plan.method._with(ensemble_weight=float(each))) for each in weights]
    # The mean under the likelihood stays near one half where the observations cannot tell.
    return float(np.average(weights, weights=np.exp(np.min(costs) - np.array(costs))))


def _adaptive_inflation(plan: Plan, memory: tuple[float, float] | None) -> float:
    plain = replace(plan.with_options({"inflation": 1.0}), advise=False)
    tasks = plain.tasks()
    _, found = plain.screening(tasks.compute(observe(tasks, plain, inflate(plain))))
    return adaptive_inflation(found.departure, *fixed_and_inflatable(plan.method, found), memory)


def adaptive_inflation(
    departure: Floats, error: Floats, spread: Floats, memory: tuple[float, float] | None = None
) -> float:
    """λ from the innovations, and from `memory`: an earlier λ and its weight."""
    earlier, weight = memory or (1.0, 0.0)
    if not len(departure):
        return earlier
    square = weight * earlier**2 + (1 - weight) * variance_factor(departure, error, spread)
    inflation = float(np.sqrt(np.clip(square, 1, _MOST_INFLATION**2)))
    logger.info("Estimated inflation: %.4g, from the innovations.", inflation)
    return inflation


def fixed_and_inflatable(method: Method, found: Observations) -> tuple[Floats, Floats]:
    """The two deviations whose squares add up to the departures' expected square."""
    assert method._covariance is not None
    spread, weight = found.ensemble.std(axis=1, ddof=1), method._covariance._ensemble_share or 0.0
    if "background_error" not in found:
        return found.error, spread
    return np.hypot(found.error, np.sqrt(1 - weight) * found["background_error"]), np.sqrt(
        weight
    ) * spread


def variance_factor(departure: Floats, error: Floats, spread: Floats) -> float:
    """The λ² for which E d² = error² + λ² spread² (Wang and Bishop 2003); it may be below one.

    Each term is weighted by its expected size, and limited so that gross errors do not decide.
    """
    expected = error**2 + spread**2
    squares = departure**2 / expected
    squares = np.minimum(squares, 35 * max(float(np.median(squares)), 0.455)) * expected  # 4 σ
    signal = np.sum(spread**2 / expected)
    return float(np.sum((squares - error**2) / expected) / signal) if signal > 0 else 1.0
