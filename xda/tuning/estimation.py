"""Turning "auto" into numbers. This reads data, also from a lazy background."""

import logging
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xda.arrays import Array
from xda.errors import XdaError, warn
from xda.methods.base import Method
from xda.observations.placement import with_nearest
from xda.observations.positions import scaled_columns
from xda.observations.table import Observations
from xda.pipeline.observing import inflate, observe
from xda.pipeline.plan import Plan
from xda.state.space import StateSpace
from xda.tuning.correlations import Samples, sample_ensemble
from xda.tuning.covariance import COVARIANCE_OPTIONS, static_covariance
from xda.tuning.inflation import (
    Excess,
    adaptive_inflation,
    auto_inflation,
    fixed_and_inflatable,
    screened,
)
from xda.tuning.localization import (
    LOCALIZATION_OPTIONS,
    ensemble_localization,
    expected_ratio,
    separation_units,
)
from xda.tuning.sampling import cell_size, extent, innovations, provisional, without_gross_errors
from xda.tuning.scales import SCALE_OPTIONS, further_scales
from xda.tuning.trials import Trial, minimize

logger = logging.getLogger("xda")
_LENGTHS = ("radius", "length_scale")
_HARMFUL = 1.1  # the squared error that an analysis leaves, over the background's


def tuned(plan: Plan) -> Plan:
    """The step of a single analysis."""
    plan, inflation = plan.with_estimates(estimate(plan)), plan.method._inflation
    if inflation.is_estimated:
        _, found = screened(plan)
        if inflation.is_adaptive:
            factor = largest = adaptive_inflation(
                found.departure, *fixed_and_inflatable(plan.method, found)
            )
        else:
            factor, largest, _ = auto_inflation(plan, found, Excess())
        logger.info(
            "Estimated inflation: %s%.4g, from the innovations.",
            "up to " * isinstance(factor, dict),
            largest,
        )
        plan = plan.with_estimates({"inflation": factor})
    return plan


def advised(plan: Plan) -> Plan:
    """The same, with a warning where a given radius leaves harmful options at their defaults."""
    warn_of_harm(plan, plan.method)
    return tuned(plan)


def warn_of_harm(plan: Plan, asked: Method) -> None:
    """Where most levels are not observed, their sampling noise may outweigh all that is gained."""
    is_open = "radius" in asked._given and "vertical_radius" not in asked._given
    if not (is_open and plan.method._ensemble and plan.method._localization.radius is not None):
        return
    if plan.unknowns or plan.tasks().lazy:  # a lazy analysis must not read its data
        return
    if "vertical_radius" not in separation_units(plan, ["vertical_radius"]):
        return
    table = with_nearest(plan.observations, plan.operator, plan.background)
    levels = max(plan.background.dataset.sizes[each.rows[0]] for each in plan.targets if each.rows)
    if len(np.unique(table.layer[table.used])) > levels / 3:
        return
    readings = read_background(plan, ["vertical_radius"])
    assert readings.samples is not None
    if (
        ratio := expected_ratio(
            plan, innovations(provisional(plan), readings.observed), readings.samples
        )
    ) > _HARMFUL:
        warn(
            "With this radius and no limit in the vertical, sampling noise is expected to leave "
            f"the state {math.sqrt(ratio) - 1:.0%} "
            'worse than it was. Give vertical_radius="auto" and influence="auto", or leave '
            "radius out."
        )


@dataclass(frozen=True)
class Readings:
    """All that estimates need of the background. It serves any subset of the observations."""

    observed: Observations
    samples: Samples | None


def read_background(plan: Plan, unknown: Collection[str] | None = None) -> Readings:
    tasks, working, samples = plan.tasks(), provisional(plan), None
    unknown = plan.unknowns if unknown is None else unknown
    if plan.method._ensemble and set(unknown) & {*LOCALIZATION_OPTIONS}:
        samples = sample_ensemble(tasks, plan, separation_units(plan, unknown))
    readings: Readings = tasks.compute(
        tasks.add("readings", Readings, observe(tasks, working, inflate(working)), samples)
    )
    return readings


def estimate(
    plan: Plan, readings: Readings | None = None, earlier: Mapping[str, Array] | None = None
) -> dict[str, Any]:
    """A value for each of the plan's unknowns, rounded so that it can be typed back in.

    None stands for no limit. `earlier` are columns of the innovations of earlier analyses.
    """
    if not (unknown := plan.unknowns):
        return {}
    localizing = [
        option for option in LOCALIZATION_OPTIONS if option in unknown and plan.method._ensemble
    ]
    if others := set(unknown) - {
        *COVARIANCE_OPTIONS,
        *SCALE_OPTIONS,
        *localizing,
        "radius",
        "ensemble_weight",
    }:
        raise XdaError(f"{plan.method.name} cannot estimate {', '.join(sorted(others))}. Give it.")
    readings, working = readings or read_background(plan), provisional(plan)
    found, values = innovations(working, readings.observed), {}
    if not len(found) and len(unknown) > len(localizing):
        return {option: getattr(working.method, option) for option in unknown}  # any will do
    if static := [option for option in COVARIANCE_OPTIONS if option in unknown]:
        pooled = without_gross_errors(_pooled(found, earlier, static, plan.without_errors))
        values = rounded(static_covariance(working, pooled, static, plan.without_errors))
        working, found = working.with_options(values), _with_sizes(found, values)
    if readings.samples is not None:
        values |= rounded(ensemble_localization(working, found, readings.samples, localizing))
    elif "radius" in unknown:
        values["radius"] = rounded(_correction_radius(working, found))
    if scales := [option for option in SCALE_OPTIONS if option in unknown]:
        values |= rounded(further_scales(working, without_gross_errors(found), scales, values))
    if "ensemble_weight" in unknown:
        working = working.with_options(
            {key: each for key, each in values.items() if key != "obs_error"}
        )
        located = {
            key: each[found.row]
            for key, each in scaled_columns(
                working.method._needs, plan.observations, plan.background
            ).items()
        }
        values["ensemble_weight"] = rounded(_ensemble_weight(working, found.assign(**located)))
    report(plan.background, values)
    return values


def _pooled(
    found: Observations,
    earlier: Mapping[str, Array] | None,
    unknown: Collection[str],
    lacking: Collection[str],
) -> Observations:
    """With the sizes that are to be found at one, as they are in `found`."""
    if not earlier:
        return found
    now = {**found.columns, "value": found.departure}
    columns = {key: np.concatenate([each, now[key]]) for key, each in earlier.items() if key in now}
    count = len(columns["value"])
    columns |= {"row": np.arange(count), "predicted": np.zeros((count, 1))}
    columns["error"] = np.where(
        np.isin(found.names, list(lacking))[columns["variable"]], 1.0, columns["error"]
    )
    columns |= {"background_error": np.ones(count)} if "background_error" in unknown else {}
    return Observations(columns, found.names, found.space)


def rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return [rounded(each) for each in value]
    return value if isinstance(value, str | None) or callable(value) else float(f"{value:.3g}")


def report(background: StateSpace, values: Mapping[str, Any]) -> None:
    unit = " km" if background.space.has_length_units else ""
    for option, value in ((option, value) for option, value in values.items() if value is not None):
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
