"""The options of an analytic covariance, and the observation errors, from the innovations."""

from collections.abc import Collection
from typing import Any

import numpy as np

from xda import lengths
from xda.arrays import Floats
from xda.covariance.correlations import Correlation
from xda.covariance.fitting import Neighbourhood, Variable, fit_covariance
from xda.errors import XdaError, warn
from xda.kernels.distance import distances
from xda.methods.analytic import AnalyticMethod
from xda.observations.innovations import Innovations
from xda.observations.status import is_used
from xda.pipeline import sampling
from xda.pipeline.plan import Plan

OPTIONS = ("correlation", "length_scale", "background_error", "obs_error")
FEWEST = 10  # observations that have a neighbour

_SIZE, _COUNT = 110, 15  # of the neighbourhoods
_EXAMPLES = {
    "length_scale": '"100 km"',
    "radius": '"300 km"',
    "correlation": '"gaussian"',
    "ensemble_weight": "0.5",
}


def too_few(plan: Plan, unknown: Collection[str], what: str) -> XdaError:
    cure = ", ".join(f"{name}={_EXAMPLES.get(name, '...')}" for name in unknown)
    return XdaError(
        f"{plan.method.name} cannot estimate {', '.join(unknown)}: that takes {FEWEST} usable "
        f"observations that share a time and a level and differ from the background, and there "
        f"are fewer{what}. Give what is missing, as in {cure}."
    )


def static_covariance(
    plan: Plan, found: Innovations, unknown: Collection[str], without_errors: Collection[str]
) -> dict[str, Any]:
    """Values for the unknown `OPTIONS`. The plan is provisional, so its unknown sizes are one."""
    _warn_of_correlated_errors(plan, unknown)
    method, sized = plan.method, "background_error" in unknown
    placed = np.unique(plan.matched.variable[is_used(plan.placement.status)])
    variables = {}
    for name in (plan.matched.names[code] for code in placed):
        own = _neighbourhoods(plan, found, name, max(_COUNT // len(placed), 6))
        if sum(np.count_nonzero(each.departure) for each in own) >= FEWEST:
            variables[name] = Variable(own, sized, name in without_errors)
        elif sized or name in without_errors:
            raise too_few(plan, unknown, f" of {name!r}")
    if not variables:
        raise too_few(plan, unknown, "")
    correlation = None
    if "correlation" not in unknown:
        correlation = Correlation(method.correlation, method.smoothness)  # type: ignore[attr-defined]
    fit = fit_covariance(variables, correlation, _limits(plan, found, "length_scale" in unknown))
    background = {name: each.background_error for name, each in fit.sizes.items()}
    values = {
        "correlation": fit.correlation.shape,
        "length_scale": fit.length_scale,
        "background_error": _for_every_target(plan, background),
        "obs_error": _one_or_each(
            plan, {name: fit.sizes[name].obs_error for name in without_errors}
        ),
    }
    return {option: values[option] for option in OPTIONS if option in unknown}


def _one_or_each(plan: Plan, sizes: dict[str, float]) -> float | dict[str, float]:
    return next(iter(sizes.values())) if len(plan.matched.names) == len(sizes) == 1 else sizes


def _for_every_target(plan: Plan, sizes: dict[str, float]) -> float | dict[str, float]:
    """A variable with no usable observation gets no increment from it, whatever its size."""
    if len(plan.targets) == len(sizes) == 1:
        return next(iter(sizes.values()))
    return dict.fromkeys((str(each.name) for each in plan.targets), 1.0) | sizes


def _neighbourhoods(plan: Plan, found: Innovations, name: str, count: int) -> list[Neighbourhood]:
    period, random = plan.background.space.wrap, np.random.default_rng(plan.method.seed)
    groups = sampling.groups_of(found, np.flatnonzero(found.variable == found.names.index(name)))
    neighbourhoods = []
    for rows, thinning in sampling.samples(found, groups, _SIZE, count, period, random, True):
        own = found.take(rows)
        sigma = own.extras.get("background_error", np.ones(len(own)))
        apart = distances(own.points, own.points, period)
        sizes = own.departure, sigma, own.error
        neighbourhoods.append(Neighbourhood(apart, _further(plan, own), *sizes, thinning))
    return [each for each in neighbourhoods if len(each.departure) > 1]


def _further(plan: Plan, found: Innovations) -> Floats:
    method, space = plan.method, plan.background.space
    if not isinstance(method, AnalyticMethod):
        return np.zeros((len(found), len(found)))
    heights = np.nan_to_num(method._heights(found, space)) / method._length(space)
    return distances(heights, heights, np.full(heights.shape[1], np.inf))


def _warn_of_correlated_errors(plan: Plan, unknown: Collection[str]) -> None:
    if getattr(plan.method, "obs_correlation", None) is not None:
        warn(
            f"The estimate of {', '.join(unknown)} takes the observations' errors as independent, "
            "so it counts their correlated part as background error. Give these options instead."
        )


def _limits(plan: Plan, found: Innovations, free: bool) -> tuple[float, float]:
    space = plan.background.space
    if not free:
        given = plan.method.length_scale  # type: ignore[attr-defined]
        scale = lengths.horizontal(given, "length_scale", space.has_length_units)
        return scale, scale
    # The fit sees what is indefinite among neighbours, but not among all observations at once.
    share = 4 if getattr(plan.method, "max_obs", None) else 10
    longest = min(sampling.extent(found.points), float(space.wrap.min()) / share)
    return min(max(sampling.cell_size(plan) / 2, longest / 1e4), longest), longest
