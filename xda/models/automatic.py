"""A tangent and an adjoint by automatic differentiation."""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import XdaError, listing, require
from xda.models.clock import Clocked, plain, whole_steps
from xda.models.labels import aligned, check_dataset, floating, replaced, restored
from xda.options import check_number
from xda.state.catalogue import Catalogue

Arrays = dict[Any, Any]


@dataclass(frozen=True, eq=False)
class JaxModel(Clocked):
    """A model, with tangent and adjoint, from one time step written with `jax.numpy`.

    `function(fields, t)` gets a dictionary of one member's floating-point variables, as float64
    arrays, and returns those that have changed one `step` later. Dates reach it as the units of
    `time_unit` since 1970.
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

    def __call__(self, state: xr.Dataset, t0: Any, t1: Any) -> xr.Dataset:
        """The state at t1, from the state at t0."""
        return replaced(state, self._apply("run", state, state, t0, t1), t1)

    def tangent(self, state: xr.Dataset, perturbation: xr.Dataset, t0: Any, t1: Any) -> xr.Dataset:
        """M δx, where M is the derivative of the run from `state` at t0 to t1."""
        return replaced(perturbation, self._apply("tangent", state, perturbation, t0, t1), t1)

    def adjoint(self, state: xr.Dataset, sensitivity: xr.Dataset, t0: Any, t1: Any) -> xr.Dataset:
        """Mᵀ λ: a sensitivity at t1 taken back to t0. `state` is the state at t0."""
        return replaced(sensitivity, self._apply("adjoint", state, sensitivity, t0, t1), t0)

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
        time = plain(t0)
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
