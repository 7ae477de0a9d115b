"""Estimating the options that were left out. This reads data, also from a lazy background."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xda.covariance.minimizing import minimize
from xda.errors import XdaError
from xda.observations.innovations import Innovations
from xda.pipeline import sampling
from xda.pipeline.ensemble_radius import GridSample, ensemble_radius, grid_samples
from xda.pipeline.observing import observe_all
from xda.pipeline.plan import Plan
from xda.pipeline.screening import Observed
from xda.pipeline.static_covariance import FEWEST, OPTIONS, static_covariance, too_few
from xda.pipeline.tasks import Tasks
from xda.pipeline.trials import Trial

logger = logging.getLogger("xda")

_LENGTHS = ("radius", "length_scale")


@dataclass(frozen=True)
class Readings:
    """All that estimates need of the background. It serves any subset of the observations."""

    observed: Observed
    samples: Sequence[GridSample]


def read_background(tasks: Tasks, plan: Plan) -> Readings:
    localizes = "radius" in plan.unknowns and plan.method._ensemble
    samples = grid_samples(tasks, plan) if localizes else []
    observed = observe_all(tasks, sampling.provisional(plan), plan.background.dataset)
    readings: Readings = tasks.compute(tasks.add("readings", Readings, observed, samples))
    return readings


def estimate(tasks: Tasks, plan: Plan, readings: Readings | None = None) -> dict[str, Any]:
    """A value for each of the plan's unknowns, rounded so that it can be typed back in."""
    unknown = plan.unknowns
    if not unknown:
        return {}
    if others := set(unknown) - {*OPTIONS, "radius", "ensemble_weight"}:
        raise XdaError(f"{plan.method.name} cannot estimate {', '.join(sorted(others))}. Give it.")
    readings, working = readings or read_background(tasks, plan), sampling.provisional(plan)
    found, values = sampling.innovations(working, readings.observed), {}
    if not len(found) and unknown != ["radius"] * plan.method._ensemble:
        return {option: getattr(working.method, option) for option in unknown}  # any will do
    if static := [option for option in OPTIONS if option in unknown]:
        trusted = sampling.without_gross_errors(found)
        values = rounded(static_covariance(working, trusted, static, plan.without_errors))
        working = working.with_options(values)
        found = _with_sizes(found, values)
    if "radius" in unknown and plan.method._ensemble:
        values["radius"] = rounded(ensemble_radius(working, found, readings.samples))
    elif "radius" in unknown:
        values["radius"] = rounded(_correction_radius(working, found))
    if "ensemble_weight" in unknown:
        working = working.with_options(values)
        values["ensemble_weight"] = rounded(_ensemble_weight(working, found))
    report(plan, values)
    return values


def rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: rounded(each) for key, each in value.items()}
    return value if isinstance(value, str) or callable(value) else float(f"{value:.3g}")


def report(plan: Plan, values: Mapping[str, Any]) -> None:
    unit = " km" if plan.background.space.has_length_units else ""
    for option, value in values.items():
        shown = f"{value:g}" if isinstance(value, float) else value
        logger.info("Estimated %s: %s%s.", option, shown, unit * (option in _LENGTHS))


def _with_sizes(found: Innovations, values: Mapping[str, Any]) -> Innovations:
    """Put the estimates in place of the provisional ones, which are factors of one."""

    def factor(option: str) -> Any:
        sizes = values.get(option, 1.0)
        if not isinstance(sizes, Mapping):
            return sizes
        return np.array([sizes.get(name, 1.0) for name in found.names])[found.variable]

    sigma = found.extras["background_error"] * factor("background_error")
    extras = {**found.extras, "background_error": sigma}
    return replace(found, error=found.error * factor("obs_error"), extras=extras)


def draw_trial(plan: Plan, found: Innovations, options: Sequence[str]) -> Trial:
    trusted = sampling.without_gross_errors(found)
    trial = Trial.draw(plan.method, trusted, plan.background.space)
    if len(trial) < FEWEST:
        raise too_few(plan, options, "")
    return trial


def _correction_radius(plan: Plan, found: Innovations) -> float:
    trial = draw_trial(plan, found, ["radius"])
    longest = 2 * max(sampling.extent(each.points) for each in trial.parts)
    shortest = max(1.5 * sampling.cell_size(plan), longest / 500)
    limits = shortest, max(longest, shortest)
    starts = np.geomspace(*limits, 7)[1:-1]
    return minimize(lambda radius: trial.cost(plan.method._with(radius=radius)), starts, limits)


def _ensemble_weight(plan: Plan, found: Innovations) -> float:
    trial = draw_trial(plan, found, ["ensemble_weight"])
    weights = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    costs = [trial.cost(plan.method._with(ensemble_weight=float(each))) for each in weights]
    # The mean under the likelihood stays near one half where the observations cannot tell.
    return float(np.average(weights, weights=np.exp(np.min(costs) - np.array(costs))))
