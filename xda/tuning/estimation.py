"""Turning "auto" into numbers. This reads data, also from a lazy background."""

import logging
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xda.arrays import Array
from xda.errors import XdaError, warn
from xda.io.collect import Source
from xda.methods.base import Method
from xda.methods.families import AnalysisMethod
from xda.observations.placement import with_nearest
from xda.observations.positions import scaled_columns
from xda.observations.table import Observations
from xda.pipeline.analysis import read
from xda.pipeline.observing import inflate, observe, observe_now
from xda.pipeline.plan import Plan, make_plan
from xda.progress import step
from xda.state.space import StateSpace
from xda.tuning.correlations import Samples, sample_ensemble
from xda.tuning.covariance import FITTED_OPTIONS
from xda.tuning.fitting import fitted_options
from xda.tuning.ground import read_ground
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
from xda.tuning.refinement import inflation_from_innovations, refined
from xda.tuning.sampling import (
    TooFew,
    cell_size,
    extent,
    innovations,
    provisional,
    without_gross_errors,
)
from xda.tuning.scales import SCALE_OPTIONS, further_scales
from xda.tuning.trials import Trial, minimize

logger = logging.getLogger("xda")
_LENGTHS = ("radius", "length_scale", "long_scale")
_ESTIMABLE = (
    *FITTED_OPTIONS,
    *SCALE_OPTIONS,
    "transforms",
    "radius",
    "ensemble_weight",
    "inflation",
)
_CHANGING_H = ("lapse_rate", "transforms", "drift", "covariate_scale")  # or the columns beside it
_MOST_MEMBERS = 5000  # their samples take over a gigabyte
_HARMFUL = 1.1  # the squared error that an analysis leaves, over the background's


def tuned(plan: Plan) -> Plan:
    """The step of a single analysis."""
    with step("estimating options"):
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
    if _members(plan) > _MOST_MEMBERS:  # and these have little noise
        return
    if "vertical_radius" not in separation_units(plan, ["vertical_radius"]):
        return
    table = with_nearest(plan.observations, plan.operator, plan.background)
    levels = max(plan.background.dataset.sizes[each.rows[0]] for each in plan.targets if each.rows)
    if len(np.unique(table.layer[table.used])) > levels / 3:
        return
    readings = read_background(plan, ["vertical_radius"])
    assert readings.samples is not None
    found = innovations(provisional(plan), readings.observed)
    if (ratio := expected_ratio(plan, found, readings.samples)) > _HARMFUL:
        warn(
            "With this radius and no limit in the vertical, sampling noise is expected to leave "
            f"the state {math.sqrt(ratio) - 1:.0%} worse than it was. Give "
            'vertical_radius="auto" and influence="auto", or leave radius out.'
        )


@dataclass(frozen=True)
class Readings:
    """All that estimates need of the background. It serves any subset of the observations."""

    observed: Observations  # with the columns of `read_ground`
    samples: Samples | None


def _members(plan: Plan) -> int:
    dataset, member = plan.ensemble
    return dataset.sizes.get(member, 1)


def read_background(plan: Plan, unknown: Collection[str] | None = None) -> Readings:
    tasks, working, samples = plan.tasks(), provisional(plan), None
    unknown = plan.unknowns if unknown is None else unknown
    if plan.method._ensemble and set(unknown) & {*LOCALIZATION_OPTIONS}:
        if _members(plan) > _MOST_MEMBERS:
            raise XdaError(
                f"A localization is estimated from {_MOST_MEMBERS:,} members at most; got "
                f"{_members(plan):,}. So many need little of it: give a long radius."
            )
        samples = sample_ensemble(tasks, plan, separation_units(plan, unknown))
    observed = observe(tasks, working, inflate(working))
    columns = read_ground(tasks, working, unknown)
    own = observed, tuple(columns), list(columns.values()), samples
    return tasks.compute(tasks.add("readings", _as_readings, *own))  # type: ignore[no-any-return]


def _as_readings(
    observed: Observations, names: tuple[str, ...], columns: list[Array], samples: Samples | None
) -> Readings:
    return Readings(observed.assign(**dict(zip(names, columns, strict=True))), samples)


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
    if others := set(unknown) - {*_ESTIMABLE, *localizing}:
        raise XdaError(f"{plan.method.name} cannot estimate {', '.join(sorted(others))}. Give it.")
    readings, working = readings or read_background(plan), provisional(plan)
    observed, found = readings.observed, innovations(working, readings.observed)
    if not len(found) and set(unknown) - {*localizing, "lapse_rate"}:
        return {option: getattr(working.method, option) for option in unknown}  # any will do
    values = rounded(fitted_options(plan, observed, found, earlier))
    working = working.with_options(values)
    if any(values.get(option) is not None for option in _CHANGING_H) or plan.method.transforms:
        found = innovations(working, observed := observe_now(working))
    else:
        found = _with_sizes(found, values)
    values |= _reaches(working, found, readings.samples, unknown, localizing)
    if scales := [option for option in SCALE_OPTIONS if option in unknown]:
        values |= rounded(further_scales(working, without_gross_errors(found), scales, values))
    values |= _weights(working.with_options(values), observed, found, unknown)
    report(plan.background, values)
    return values  # type: ignore[no-any-return]


def _weights(
    plan: Plan, observed: Observations, found: Observations, unknown: Collection[str]
) -> dict[str, Any]:
    """How much the members count, as withheld observations tell."""
    values = {}
    if "ensemble_weight" in unknown:
        values["ensemble_weight"] = _ensemble_weight(plan, found)
    if "inflation" in unknown:
        is_free = "radius" in unknown and isinstance(plan.method._options()["radius"], float)
        with suppress(TooFew):
            values |= refined(plan, observed, [*["radius"] * is_free, "inflation"])
    return rounded(values)  # type: ignore[no-any-return]


def _reaches(
    plan: Plan,
    found: Observations,
    samples: Samples | None,
    unknown: Collection[str],
    localizing: list[str],
) -> dict[str, Any]:
    """The localization of an ensemble or the radius of a correction, and a first inflation."""
    values = {}
    if "inflation" in unknown:  # wider members are as good as smaller errors
        values["inflation"] = inflation_from_innovations(plan.method, found)
        found = found.assign(error=found.error / values["inflation"])
    if samples is not None:
        values |= ensemble_localization(plan, found, samples, localizing)
    elif "radius" in unknown:
        values["radius"] = _correction_radius(plan, found)
    return rounded(values)  # type: ignore[no-any-return]


def tune(
    background: StateSpace, obs: Source, method: AnalysisMethod, given: Collection[str]
) -> tuple[Method, dict[str, Any]]:
    """The fitted method, and what was fitted. Options are fixed if `given`, or not at default."""
    free = set(method._options()) - set(given) - set(method._chosen())
    plan = make_plan(background, read(obs, background, method), method)
    plan = replace(plan, not_implied=["inflation"] * ("inflation" not in free))
    unknown = plan.unknowns
    plan = plan.with_estimates(estimate(plan))
    if "inflation" in method._options() and "inflation" not in unknown:
        is_plain = "radius" in unknown and isinstance(plan.estimated["radius"], float)
        options = [*["radius"] * is_plain, *["inflation"] * ("inflation" in free)]
        better = rounded(refined(plan, observe_now(provisional(plan)), options)) if options else {}
        report(background, better)
        plan = plan.with_estimates(better)
    (provisional(plan) if plan.method._inflation.is_estimated else plan).check()
    return plan.method, {name: each for name, each in plan.estimated.items() if each is not None}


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

    if "background_error" in found:
        found = found.assign(
            background_error=found["background_error"] * factor("background_error")
        )
    return found.assign(error=found.error * factor("obs_error"))


def _correction_radius(plan: Plan, found: Observations) -> float:
    trial = Trial.draw(plan, found, ["radius"])
    longest = 2 * max(extent(each.points) for each in trial.parts)
    shortest = max(1.5 * cell_size(plan.observations, plan.operator), longest / 500)
    limits = shortest, max(longest, shortest)
    starts = np.geomspace(*limits, 7)[1:-1]
    return minimize(lambda radius: trial.cost(plan.method._with(radius=radius)), starts, limits)


def _ensemble_weight(plan: Plan, found: Observations) -> float:
    located = scaled_columns(plan.method._needs, plan.observations, plan.background)
    found = found.assign(**{key: each[found.row] for key, each in located.items()})
    trial = Trial.draw(plan, found, ["ensemble_weight"])
    weights = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    costs = [trial.cost(plan.method._with(ensemble_weight=float(each))) for each in weights]
    # The mean under the likelihood stays near one half where the observations cannot tell.
    return float(np.average(weights, weights=np.exp(np.min(costs) - np.array(costs))))
