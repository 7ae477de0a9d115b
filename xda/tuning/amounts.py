"""Choosing the square root for amounts such as rain, whose errors grow with their size."""

import math
from collections.abc import Callable, Collection

from xda.kernels.dense import one_blas_thread
from xda.observations.intermittence import is_intermittent
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.state.bounds import natural_bounds
from xda.tuning.covariance import StaticFit
from xda.tuning.misfits import gain

# In standard errors. Rain is known to want it, so there the observations need only lean that way.
_GAIN_FOR_RAIN, _GAIN = 0.5, 2.0


def square_roots(
    plan: Plan, found: Observations, fit_under: Callable[[dict[str, str] | None], StaticFit]
) -> dict[str, str] | None:
    """The option `transforms`. `fit_under` poses the fit for a value of it."""
    needed = {
        name: _needed_gain(plan, name, found.take(rows)) for name, rows in found.by_variable()
    }
    if not (names := [name for name, each in needed.items() if each < math.inf]):
        return None
    with one_blas_thread():
        (search, plain), (_, rooted) = (
            fit_under(each).start for each in (None, dict.fromkeys(names, "sqrt"))
        )
    own = {
        name: search.variables[name] for name in names if name in plain.sizes.keys() & rooted.sizes
    }
    gains = {name: gain({name: each}, plain, rooted) for name, each in own.items()}

    return {name: "sqrt" for name in own if gains[name] > needed[name]} or None


def _needed_gain(plan: Plan, name: str, own: Observations) -> float:
    """Infinite unless the variable is known, or seen, to start at zero and have no upper bound."""
    if name not in plan.background.layouts or own.predicted.min() < -1e-3 * own.value.max():
        return math.inf
    bounds = natural_bounds(name, plan.background.dataset.variables[name].attrs)
    if bounds is not None and bounds.high == math.inf:
        return _GAIN_FOR_RAIN if bounds.intermittent else _GAIN
    is_amount = bounds is None and is_intermittent(own.value) and own.value.min() == 0
    return _GAIN if is_amount and own.value.max() > 1 else math.inf


def on_scale(errors: float | dict[str, float], plan: Plan, lacking: Collection[str]) -> object:
    """Fitted errors as `obs_error`: those of a transformed variable are on its scale."""
    transforms = plan.method.transforms or {}
    if not transforms.keys() & set(lacking) or "transforms" in plan.not_implied:
        return errors

    def stated(name: str, size: float) -> float | str:
        return f"{transforms[name]}:{size:.3g}" if name in transforms else size

    if isinstance(errors, dict):
        return {name: stated(name, size) for name, size in errors.items()}
    return stated(next(iter(lacking)), errors)
