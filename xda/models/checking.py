"""The Taylor and dot-product tests of a model's tangent and adjoint."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.errors import XdaError, warn
from xda.models.labels import aligned, check_dataset, floating, replaced
from xda.models.noise import stream

Values = Mapping[Hashable, Floats]

_SIZES = 10.0 ** -np.arange(1, 11)
_TAYLOR = 1e-5  # a one-sided difference in float64 gets to about 1e-8
_DOT_PRODUCT = 1e-10


def check_adjoint(model: Any, state: xr.Dataset, t0: Any, t1: Any, *, seed: int = 0) -> xr.Dataset:
    """Test `model.tangent` and `model.adjoint` on the run from `state`, and warn if either fails.

    With random d and s, scaled to each variable's size, the result holds
    taylor: ‖m(x + εd) − m(x) − εMd‖ / ‖εMd‖ in the worst variable, by `epsilon`. With the right
        tangent it falls in step with ε until rounding takes over, and gets below 1e-5.
    dot_product: the relative difference of ⟨Md, s⟩ and ⟨d, Mᵀs⟩, which must be below 1e-10.
    passed: whether both hold.
    """
    check_dataset(state)
    for part in ("tangent", "adjoint"):
        if not callable(getattr(model, part, None)):
            raise XdaError(f"The model has no method {part}(state, change, t0, t1) to check.")
    if not floating(state):
        raise XdaError("The state has no floating-point variable to perturb.")
    x = _values(state, state)
    state = replaced(state, x)

    def run(function: Any, *arguments: Values) -> Values:
        copies = [{name: array.copy() for name, array in each.items()} for each in arguments]
        return _values(function(*(replaced(state, each) for each in copies), t0, t1), state)

    end = run(model, x)
    if any((np.isfinite(x[name]) & ~np.isfinite(end[name])).any() for name in x):
        raise XdaError("The model gave NaN or infinity. Check it on a shorter run.")
    random = stream(seed, "check")
    d, s = _direction(x, end, 1, random), _direction(x, end, -1, random)
    forward, backward = run(model.tangent, x, d), run(model.adjoint, x, s)
    moved = [run(model, {name: x[name] + size * d[name] for name in x}) for size in _SIZES]
    pairs = zip(moved, _SIZES, strict=True)
    taylor = np.array([_remainder(each, end, forward, size) for each, size in pairs])
    return _verdict(taylor, _asymmetry(_products(forward, s), _products(backward, d)))


def _values(dataset: xr.Dataset, like: xr.Dataset) -> Values:
    check_dataset(dataset)
    return {name: aligned(dataset, name, like.variables[name].dims) for name in floating(like)}


def _direction(x: Values, end: Values, power: int, random: np.random.Generator) -> Values:
    """Scaled so that a variable with small values counts as much as any other."""
    direction = {}
    for name, start in x.items():
        size = max(np.abs(np.nan_to_num(each)).mean() for each in (start, end[name])) or 1.0
        noise = size**power * random.standard_normal(start.shape)
        direction[name] = np.where(np.isfinite(start), noise, 0.0)
    return direction


def _remainder(moved: Values, end: Values, forward: Values, size: float) -> float:
    shares = []
    for name, base in end.items():
        valid = np.isfinite(base)
        actual, predicted = (moved[name] - base)[valid], size * forward[name][valid]
        scale = np.linalg.norm(predicted) or np.linalg.norm(actual) or 1.0
        shares.append(np.linalg.norm(actual - predicted) / scale)
    return float(np.max(shares))


def _products(result: Values, direction: Values) -> Floats:
    return np.concatenate([(result[name] * each)[each != 0] for name, each in direction.items()])


def _asymmetry(left: Floats, right: Floats) -> float:
    """Relative to the terms' norm, since their sum can be near zero by chance."""
    scale = max(np.linalg.norm(left), np.linalg.norm(right)) or 1.0
    return float(abs(left.sum() - right.sum()) / scale)


def _verdict(taylor: Floats, dot_product: float) -> xr.Dataset:
    best = np.nan_to_num(taylor, nan=np.inf).min()
    if not best < _TAYLOR:
        warn(
            f"The tangent fails the Taylor test: it is {best:.1e} off the model's own differences "
            "at best. Check that it is the derivative of the discrete scheme, in float64."
        )
    if not dot_product < _DOT_PRODUCT:
        warn(
            f"The adjoint fails the dot-product test by {dot_product:.1e}. Check that it is the "
            "transpose of the tangent, with the steps in reverse order."
        )
    passed = bool(best < _TAYLOR and dot_product < _DOT_PRODUCT)
    found = {"taylor": ("epsilon", taylor), "dot_product": dot_product, "passed": passed}
    return xr.Dataset(found, {"epsilon": _SIZES})
