"""The tangent and adjoint of a user's model: made by JAX, or tested if written by hand."""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.errors import XdaError, listing, require, warn
from xda.models.base import DifferentiableModel, Values
from xda.models.conversion import (
    aligned,
    check_dataset,
    floating,
    replaced,
    restored,
    scalar_time,
    whole_steps,
)
from xda.models.noise import stream
from xda.options import check_number
from xda.state.catalogue import Catalogue

type Arrays = dict[Any, Any]

_SIZES = 10.0 ** -np.arange(1, 11)
_TAYLOR = 1e-5  # a one-sided difference in float64 gets to about 1e-8
_DOT_PRODUCT = 1e-10


@dataclass(frozen=True, eq=False)
class JaxModel(DifferentiableModel):
    """A model, with tangent and adjoint, from one time step written with `jax.numpy`.

    `model(state, t0, t1)` gives the state at t1. It needs the `jax` extra.

    Parameters
    ----------
    function : callable
        `function(fields, t)` gets a dictionary of one member's floating-point variables, as float64
        arrays, and returns those that have changed one `step` later. Dates reach it as the units of
        `time_unit` since 1970.
    step : float
        The time by which the function advances. A run must last a whole number of steps.
    time_unit : str or timedelta, optional
        How long one unit of the model's time is, as in "1 day", for states whose times are dates.

    Examples
    --------
    Two steps of squaring give u⁴, whose derivative is 4u³.

    >>> import xarray as xr
    >>> from xda.models import JaxModel
    >>> model = JaxModel(lambda fields, t: {"u": fields["u"] ** 2}, step=1)
    >>> state = xr.Dataset({"u": ("x", [1.0, 2.0])})
    >>> model(state, 0, 2)["u"].values
    array([ 1., 16.])
    >>> model.tangent(state, xr.ones_like(state), 0, 2)["u"].values
    array([ 4., 32.])
    """

    function: Callable[[Arrays, Any], Mapping[Any, Any]]
    _: KW_ONLY
    step: float

    def __post_init__(self) -> None:
        super().__post_init__()
        require("jax", "jax", "JaxModel")
        check_number(self.step, "step", "the time by which the function advances the fields")
        if not callable(self.function):
            raise XdaError("JaxModel needs a function(fields, t) that returns the new fields.")

    def _run_values(self, state: xr.Dataset, t0: Any, t1: Any) -> Values:
        return self._apply("run", state, state, t0, t1)

    def _tangent_values(self, state: xr.Dataset, change: xr.Dataset, t0: Any, t1: Any) -> Values:
        return self._apply("tangent", state, change, t0, t1)

    def _adjoint_values(self, state: xr.Dataset, change: xr.Dataset, t0: Any, t1: Any) -> Values:
        return self._apply("adjoint", state, change, t0, t1)

    def _apply(self, job: str, state: xr.Dataset, other: xr.Dataset, t0: Any, t1: Any) -> Arrays:
        import jax

        check_dataset(state)
        check_dataset(other)
        count, member = whole_steps(self._span(t0, t1), self.step), Catalogue(state).member
        batch = [dim for dim in other.dims if dim == member or dim not in state.dims]
        shape = tuple(other.sizes[dim] for dim in batch)
        dims = {
            name: (*batch, *(dim for dim in state.variables[name].dims if dim != member))
            for name in floating(state)
        }
        x, change = (_stacked(each, dims, shape) for each in (state, other))
        with _float64(jax):
            result = self._compiled[job](x, change, self._start(t0), count)
        values = {}
        for name, array in result.items():
            own = other.variables[name]
            if set(batch) <= set(own.dims):
                array = np.array(array).reshape(shape + array.shape[1:])
                values[name] = restored(array, dims[name], own)
            elif job == "adjoint" or not np.array_equal(array, change[name], equal_nan=True):
                raise XdaError(f"{name!r} changes, so it needs the dimensions {listing(batch)}.")
        return values

    def _start(self, t0: Any) -> float:
        time = scalar_time(t0)
        if isinstance(time, np.number):
            return float(time)
        if hasattr(time, "calendar"):
            epoch = time.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0)
        else:
            time, epoch = np.datetime64(time, "us"), np.datetime64(0, "us")
        return self._span(epoch, time) if time >= epoch else -self._span(time, epoch)

    def _one_step(self, fields: Arrays, t: Any) -> tuple[Arrays, None]:
        new = self.function(dict(fields), t)
        fits = isinstance(new, Mapping) and all(
            name in fields and np.shape(new[name]) == fields[name].shape for name in new
        )
        if not fits:
            raise XdaError(
                f"The function must return a dictionary with some of {listing(fields)}, each in "
                "the shape that it was given."
            )
        return {**fields, **new}, None

    @functools.cached_property
    def _compiled(self) -> Mapping[str, Any]:
        """Compiled once for each number of steps and each shape."""
        import jax

        def run(x: Arrays, _: Arrays, start: Any, count: int) -> Arrays:
            return jax.lax.scan(self._one_step, x, start + self.step * np.arange(count))[0]

        def tangent(x: Arrays, dx: Arrays, start: Any, count: int) -> Any:
            return jax.jvp(lambda x: run(x, x, start, count), (x,), (dx,))[1]

        def adjoint(x: Arrays, s: Arrays, start: Any, count: int) -> Any:
            return jax.vjp(lambda x: run(x, x, start, count), x)[1](s)[0]

        def batched(job: Any) -> Any:
            def whole(x: Arrays, other: Arrays, start: Any, count: int) -> Any:
                return jax.vmap(lambda a, b: job(a, b, start, count))(x, other)

            return jax.jit(whole, static_argnums=3)

        return {job.__name__: batched(job) for job in (run, tangent, adjoint)}


def _stacked(
    dataset: xr.Dataset, dims: Mapping[Hashable, tuple[Hashable, ...]], batch: tuple[int, ...]
) -> Arrays:
    """Each variable with all batch dimensions as one, the first."""
    arrays = {}
    for name, own in dims.items():
        array = aligned(dataset, name, own)
        core = array.shape[len(batch) :]
        arrays[name] = np.broadcast_to(array, batch + core).reshape(-1, *core)
    return arrays


def _float64(jax: Any) -> Any:
    """For this call alone, so that the user's own JAX settings stay as they are."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    return jax.experimental.enable_x64()


def check_adjoint(model: Any, state: xr.Dataset, t0: Any, t1: Any, *, seed: int = 0) -> xr.Dataset:
    """Test `model.tangent` and `model.adjoint` on the run from `state`, and warn if either fails.

    With random d and s, scaled to each variable's size, the Taylor test takes
    ‖m(x + εd) − m(x) − εMd‖ / ‖εMd‖ in the worst variable. With the right tangent it falls in step
    with ε until rounding takes over, and gets below 1e-5. The dot-product test takes the relative
    difference of ⟨Md, s⟩ and ⟨d, Mᵀs⟩, which must be below 1e-10.

    Parameters
    ----------
    model : callable
        `model(state, t0, t1)`, with the methods `tangent` and `adjoint`.
    state : xarray.Dataset
        The state at t0.
    t0, t1 : float or date
        The start and the end of the run.
    seed : int
        The seed of d and s.

    Returns
    -------
    xarray.Dataset
        `taylor` on `epsilon`, `dot_product`, and `passed`, which says whether both tests hold.

    Examples
    --------
    >>> from xda.models import Lorenz63, check_adjoint
    >>> model = Lorenz63()
    >>> bool(check_adjoint(model, model.initial(), 0, 0.1)["passed"])
    True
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
