"""The options that come from one model of the innovations: first its scale, then the fit on it."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from xda.arrays import Array
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.tuning.amounts import on_scale, square_roots
from xda.tuning.covariance import COVARIANCE_OPTIONS, FITTED_OPTIONS, StaticFit
from xda.tuning.sampling import TooFew, innovations, provisional


def fitted_options(
    plan: Plan, observed: Observations, found: Observations, earlier: Mapping[str, Array] | None
) -> dict[str, Any]:
    """`found` are the innovations of `observed`, and `earlier` the columns of earlier ones."""
    unknown, lacking, values = plan.unknowns, plan.without_errors, dict[str, Any]()
    if not (wanted := [option for option in FITTED_OPTIONS if option in unknown]):
        return values
    needed = [option for option in wanted if option in COVARIANCE_OPTIONS]
    # The other options need columns that earlier innovations do not have.
    pooled = _pooled(found, earlier if needed == wanted else None, wanted, lacking)
    posed = partial(_posed, StaticFit(provisional(plan), pooled, wanted, lacking), observed)
    if "transforms" in unknown:
        values["transforms"] = square_roots(plan, found, posed)
    static = posed(values.get("transforms"))
    try:
        values |= static.options()
    except TooFew:
        if needed:
            raise
        values |= {option: plan.method._stand_in(option) for option in wanted}
        values |= {"lapse_rate": static.lapse_rate()} if "lapse_rate" in wanted else {}
    if lacking:
        values["obs_error"] = on_scale(values["obs_error"], static.plan, lacking)
    return values


def _posed(
    plain: StaticFit, observed: Observations, transforms: Mapping[str, str] | None
) -> StaticFit:
    """The same fit under these transforms, or else the plan's own. Unknown errors are one there."""
    plan = plain.plan.with_options({"transforms": transforms} if transforms else {})
    ones = dict.fromkeys(plain.lacking, 1.0)
    if (errors := on_scale(ones, plan, plain.lacking)) != ones:
        plan = plan.with_options({"obs_error": errors})
    if plan is plain.plan:
        return plain
    return StaticFit(plan, innovations(plan, observed), plain.unknown, plain.lacking)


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
