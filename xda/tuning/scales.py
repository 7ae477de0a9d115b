"""The vertical and time scales of an analytic covariance."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from xda import units
from xda.covariance.tapers import SIGMAS_IN_RADIUS
from xda.errors import XdaError
from xda.kernels.dense import one_blas_thread
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.state.fields import VerticalScale, scaled_coordinates
from xda.tuning.candidates import analytic_part
from xda.tuning.localization import in_unit, positions, time_unit
from xda.tuning.misfits import Model, Variable, fit
from xda.tuning.sampling import FEWEST, groups_of, samples
from xda.tuning.trials import minimize

SCALE_OPTIONS = ("vertical_length_scale", "time_scale")
# Where the observations cannot tell: a boundary layer, in log pressure and in metres, and a mixed
# layer. No more than this share of the state's depth.
_USUAL = {"pressure": 0.12, "height": 1000.0, "depth": 50.0}
_MOST_SHARE = 0.25
_SIZE, _COUNT = 110, 8  # of the neighbourhoods
_TRUST = 1.0  # the cost of straying from the first guess by a factor of e


def further_scales(
    plan: Plan, found: Observations, unknown: Collection[str], others: Mapping[str, Any]
) -> dict[str, Any]:
    """None where the state has no such axis. The plan has its horizontal scale and its sizes."""
    values: dict[str, Any] = dict.fromkeys(unknown)
    sizes = plan.background.dataset.sizes
    targets = [each for each in plan.targets if each.name in found.names]
    if "vertical_length_scale" in unknown and any(
        sizes.get(own.dim, 1) > 1 for each in targets for own in each.levels.values()
    ):
        with suppress(XdaError):  # variables on levels of unlike kinds have no common measure
            first, span = _usual_depth(plan)
            reach = others.get("vertical_radius")
            first = reach / SIGMAS_IN_RADIUS if isinstance(reach, float) else first
            values["vertical_length_scale"] = _fitted(
                plan, found, "vertical_length_scale", 1.0, first, span
            )
    if (
        "time_scale" in unknown
        and (unit := time_unit(plan)) is not None
        and all(each.time for each in targets)
    ):
        own = scaled_coordinates("time_scale", unit, plan.background, targets).values()
        span = max((float(np.ptp(each.values)) for each in own), default=0.0)
        if scale := _fitted(plan, found, "time_scale", unit, span / 2, span):
            values["time_scale"] = in_unit(scale, unit)
    return values


def _usual_depth(plan: Plan) -> tuple[float, float]:
    """A first guess, and the depth of the state."""
    levels = VerticalScale.of("vertical_length_scale", 1.0, plan.background).reference
    own = scaled_coordinates("vertical_length_scale", 1.0, plan.background, plan.targets).values()
    span = max(float(np.nan_to_num((each.max() - each.min()).values)) for each in own)
    metre = 1.0 if levels.kind == "pressure" else units.factor("m", levels.units) or 1.0
    return min(_USUAL.get(levels.kind, math.inf) * metre, _MOST_SHARE * span), span


def _fitted(
    plan: Plan, found: Observations, option: str, unit: Any, first: float, span: float
) -> float | None:
    """By predicting each observation from its neighbours at other heights or times too."""
    found = found.assign(
        along=positions(option, unit, plan)[found.row], thinning=np.ones(len(found))
    )
    known, variables = np.isfinite(found["along"]), []
    if not span or any(known[rows].any() != known[rows].all() for _, rows in found.by_variable()):
        return None
    B, random = analytic_part(plan), np.random.default_rng(plan.method.seed)
    assert B is not None
    # Observations are paired across the axis whose scale is sought.
    if option != "time_scale":
        found = found.assign(layer=0 * found.slot)
    if option == "time_scale" or plan.method.times == "joint":
        found = found.assign(slot=0 * found.slot)
    for _, rows in found.by_variable():
        along = found["along"][rows]
        if known[rows].all() and np.sum(np.abs(along - np.median(along)) > span / 100) >= FEWEST:
            drawn = samples(found, groups_of(found, rows), _SIZE, _COUNT, found.space.wrap, random)
            variables.append([found.take(each.rows) for each in drawn if len(each.rows) > 1])
    if not any(variables):
        return first
    own = {str(code): Variable(each, False, False) for code, each in enumerate(variables) if each}

    def cost(scale: float) -> float:
        return fit(own, Model(B, {"along": scale})).cost + _TRUST * math.log(scale / first) ** 2

    with one_blas_thread():
        return minimize(cost, [first / 4, first, first * 4], (span / 200, span * 10))
