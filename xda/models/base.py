"""What models share: their three calls, one field on a grid, and the Runge-Kutta scheme."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda import lengths
from xda.arrays import Floats
from xda.errors import XdaError
from xda.models.conversion import (
    aligned,
    check_dataset,
    elapsed,
    equal_steps,
    replaced,
    restored,
    scalar_time,
)
from xda.models.noise import Spread, perturb
from xda.options import check_number
from xda.state.assignment import assign_roles

type Values = Mapping[Hashable, Floats]


def check_finite(value: object, option: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise XdaError(f"{option} must be a finite number; got {value!r}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class DifferentiableModel(ABC):
    """A subclass gives the new values of the variables that change."""

    time_unit: lengths.Duration | None = None

    def __post_init__(self) -> None:
        if self.time_unit is not None:
            lengths.duration(self.time_unit, "time_unit")

    def __call__(self, state: xr.Dataset, t0: Any, t1: Any) -> xr.Dataset:
        """The state at t1, from the state at t0."""
        return replaced(state, self._run_values(state, t0, t1), t1)

    def tangent(self, state: xr.Dataset, perturbation: xr.Dataset, t0: Any, t1: Any) -> xr.Dataset:
        """M δx, where M is the derivative of the run from `state` at t0 to t1.

        Parameters
        ----------
        state : xarray.Dataset
            The state at t0.
        perturbation : xarray.Dataset
            δx at t0, with the state's variables. It may have further dimensions.
        t0, t1 : float or date
            The start and the end of the run.

        Returns
        -------
        xarray.Dataset
            The perturbation at t1.

        Examples
        --------
        >>> from xda.models import Linear
        >>> model = Linear([[1, 2], [0, 1]])
        >>> model.tangent(model.initial(), model.initial([0, 1]), 0, 1)["u"].values
        array([2., 1.])
        """
        return replaced(perturbation, self._tangent_values(state, perturbation, t0, t1), t1)

    def adjoint(self, state: xr.Dataset, sensitivity: xr.Dataset, t0: Any, t1: Any) -> xr.Dataset:
        """Mᵀ λ, where M is the derivative of the run from `state` at t0 to t1.

        Parameters
        ----------
        state : xarray.Dataset
            The state at t0.
        sensitivity : xarray.Dataset
            λ at t1, with the state's variables. It may have further dimensions.
        t0, t1 : float or date
            The start and the end of the run.

        Returns
        -------
        xarray.Dataset
            The sensitivity at t0.

        Examples
        --------
        >>> from xda.models import Linear
        >>> model = Linear([[1, 2], [0, 1]])
        >>> model.adjoint(model.initial(), model.initial([1, 0]), 0, 1)["u"].values
        array([1., 2.])
        """
        return replaced(sensitivity, self._adjoint_values(state, sensitivity, t0, t1), t0)

    def _span(self, t0: Any, t1: Any) -> float:
        return elapsed(t0, t1, self.time_unit)

    @abstractmethod
    def _run_values(self, state: xr.Dataset, t0: Any, t1: Any) -> Values: ...

    @abstractmethod
    def _tangent_values(
        self, state: xr.Dataset, change: xr.Dataset, t0: Any, t1: Any
    ) -> Values: ...

    @abstractmethod
    def _adjoint_values(
        self, state: xr.Dataset, change: xr.Dataset, t0: Any, t1: Any
    ) -> Values: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class FieldModel(DifferentiableModel):
    """Arrays are (..., grid). Variables that the model does not know stay as they are."""

    _field: ClassVar[str] = "u"
    _periodic: ClassVar[bool] = True
    _forcing: ClassVar[str | None] = None  # a variable that the state may hold

    def initial(
        self,
        values: ArrayLike | None = None,
        *,
        members: int | None = None,
        spread: Spread | None = None,
        length_scale: lengths.Length | None = None,
        time: Any = 0.0,
        seed: int = 0,
    ) -> xr.Dataset:
        """A state to start from.

        Parameters
        ----------
        values : array_like, optional
            The field; by default the model's usual start.
        members, spread, length_scale, seed : optional
            As for `perturb`. If any of the first three is given, the spread is 1 by default.
        time : float, date or str
            The time of the state.

        Returns
        -------
        xarray.Dataset
            The state, with a scalar `time` and its roles assigned.

        Examples
        --------
        >>> from xda.models import Lorenz96
        >>> dict(Lorenz96().initial(members=20)["u"].sizes)
        {'member': 20, 'x': 40}
        """
        sizes = self._sizes()
        try:
            given = np.asarray(self._start() if values is None else values, np.float64)
            field = np.broadcast_to(given, tuple(sizes.values())).copy()
        except (TypeError, ValueError) as error:
            raise XdaError(f"values must be numbers on a grid of sizes {dict(sizes)}.") from error
        coords = {dim: np.arange(size, dtype=np.float64) for dim, size in sizes.items()}
        moment = np.datetime64(time, "ns") if isinstance(time, str) else scalar_time(time)
        state = xr.Dataset({self._field: (tuple(sizes), field)}, {**coords, "time": moment})
        state = assign_roles(state, {dim: dim for dim in sizes}, self._periodic)
        if members is None and spread is None and length_scale is None:
            return state
        spread = 1.0 if spread is None else spread
        return perturb(state, spread, members=members, length_scale=length_scale, seed=seed)

    def _run_values(self, state: xr.Dataset, t0: Any, t1: Any) -> Values:
        dims = self._dims(state)
        with np.errstate(over="ignore", invalid="ignore"):  # the NaN itself tells of a blow-up
            end = self._advance(*self._arrays(state, dims), self._span(t0, t1))
        return self._labelled(end, dims, state)

    def _tangent_values(self, state: xr.Dataset, change: xr.Dataset, t0: Any, t1: Any) -> Values:
        dims = self._dims(change)
        du = aligned(change, self._field, dims)
        dF = aligned(change, self._forcing, dims) if self._is_forced(state) else 0.0
        end = self._tangent(*self._arrays(state, dims), self._span(t0, t1), du, dF)
        return self._labelled(end, dims, change)

    def _adjoint_values(self, state: xr.Dataset, change: xr.Dataset, t0: Any, t1: Any) -> Values:
        dims = self._dims(change)
        end = aligned(change, self._field, dims)
        start, to_forcing = self._adjoint(*self._arrays(state, dims), self._span(t0, t1), end)
        values = self._labelled(start, dims, change)
        if self._is_forced(state):
            own = change.variables[self._forcing]
            values[self._forcing] = own.values + restored(to_forcing, dims, own)
        return values

    def _dims(self, dataset: xr.Dataset) -> tuple[Hashable, ...]:
        check_dataset(dataset)
        field, sizes = dataset.variables.get(self._field), self._sizes()
        if field is None or not sizes.items() <= field.sizes.items():
            raise XdaError(
                f"{type(self).__name__} needs a variable {self._field!r} of sizes {dict(sizes)}. "
                "Start from the model's own .initial()."
            )
        return (*(dim for dim in field.dims if dim not in sizes), *sizes)

    def _is_forced(self, state: xr.Dataset) -> bool:
        return self._forcing is not None and self._forcing in state.variables

    def _arrays(self, state: xr.Dataset, dims: tuple[Hashable, ...]) -> tuple[Floats, Any]:
        forcing = aligned(state, self._forcing, dims) if self._is_forced(state) else None
        return aligned(state, self._field, dims), forcing

    def _labelled(
        self, array: Floats, dims: tuple[Hashable, ...], like: xr.Dataset
    ) -> dict[Hashable, Floats]:
        return {self._field: restored(array, dims, like.variables[self._field])}

    @abstractmethod
    def _sizes(self) -> Mapping[str, int]: ...

    @abstractmethod
    def _start(self) -> ArrayLike: ...

    @abstractmethod
    def _advance(self, u: Floats, forcing: Any, span: float) -> Floats: ...

    @abstractmethod
    def _tangent(self, u: Floats, forcing: Any, span: float, du: Floats, dF: Any) -> Floats:
        """`dF` is the perturbation of the forcing."""

    @abstractmethod
    def _adjoint(self, u: Floats, forcing: Any, span: float, end: Floats) -> tuple[Floats, Any]:
        """The sensitivities to the field at the start and, point by point, to the forcing."""


@dataclass(frozen=True, kw_only=True, eq=False)
class RungeKutta(FieldModel):
    """du/dt = f(u) + F by the classical scheme, and that scheme's exact derivatives."""

    step: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.step, "step", "the longest time step")

    def _default_forcing(self) -> float:
        return 0.0

    @abstractmethod
    def _rate(self, u: Floats) -> Floats:
        """f(u)."""

    @abstractmethod
    def _rate_tangent(self, u: Floats, du: Floats) -> Floats:
        """f′(u) du."""

    @abstractmethod
    def _rate_adjoint(self, u: Floats, s: Floats) -> Floats:
        """f′(u)ᵀ s."""

    def _steps(self, u: Floats, forcing: Any, span: float) -> Iterator[tuple[Any, ...]]:
        """For each step: its length, the states of its four stages, and the state after it."""
        count, h = equal_steps(span, self.step)
        forcing = self._default_forcing() if forcing is None else forcing
        for _ in range(count):
            k1 = self._rate(u) + forcing
            k2 = self._rate(u2 := u + h / 2 * k1) + forcing
            k3 = self._rate(u3 := u + h / 2 * k2) + forcing
            k4 = self._rate(u4 := u + h * k3) + forcing
            u1, u = u, u + h / 6 * (k1 + 2 * (k2 + k3) + k4)
            yield h, u1, u2, u3, u4, u

    def _advance(self, u: Floats, forcing: Any, span: float) -> Floats:
        end = u.copy()
        for stages in self._steps(u, forcing, span):
            end = stages[-1]
        return end

    def _tangent(self, u: Floats, forcing: Any, span: float, du: Floats, dF: Any) -> Floats:
        du = du.copy()
        for h, u1, u2, u3, u4, _ in self._steps(u, forcing, span):
            k1 = self._rate_tangent(u1, du) + dF
            k2 = self._rate_tangent(u2, du + h / 2 * k1) + dF
            k3 = self._rate_tangent(u3, du + h / 2 * k2) + dF
            k4 = self._rate_tangent(u4, du + h * k3) + dF
            du += h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return du

    def _adjoint(self, u: Floats, forcing: Any, span: float, end: Floats) -> tuple[Floats, Any]:
        s, to_forcing = end.copy(), np.zeros(end.shape)
        for h, u1, u2, u3, u4, _ in reversed(list(self._steps(u, forcing, span))):
            s4 = self._rate_adjoint(u4, k4 := h / 6 * s)
            s3 = self._rate_adjoint(u3, k3 := 2 * k4 + h * s4)
            s2 = self._rate_adjoint(u2, k2 := 2 * k4 + h / 2 * s3)
            s1 = self._rate_adjoint(u1, k1 := k4 + h / 2 * s2)
            s += s1 + s2 + s3 + s4
            to_forcing += k1 + k2 + k3 + k4
        return s, to_forcing
