"""What the built-in models share: one field, and its way from Datasets to arrays and back."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.arrays import Floats
from xda.errors import XdaError
from xda.lengths import Length
from xda.models.clock import Clocked, plain
from xda.models.labels import aligned, check_dataset, replaced, restored
from xda.models.noise import Spread, perturb
from xda.state.assignment import assign_roles


@dataclass(frozen=True, kw_only=True, eq=False)
class FieldModel(Clocked, ABC):
    """Arrays are (..., grid). Variables that the model does not know stay as they are."""

    _field: ClassVar[str] = "u"
    _periodic: ClassVar[bool] = True
    _forcing: ClassVar[str | None] = None  # a variable that the state may hold

    def __call__(self, state: xr.Dataset, t0: Any, t1: Any) -> xr.Dataset:
        """The state at t1, from the state at t0."""
        dims = self._dims(state)
        with np.errstate(over="ignore", invalid="ignore"):  # the NaN itself tells of a blow-up
            end = self._advance(*self._arrays(state, dims), self._span(t0, t1))
        return replaced(state, self._labelled(end, dims, state), t1)

    def tangent(self, state: xr.Dataset, perturbation: xr.Dataset, t0: Any, t1: Any) -> xr.Dataset:
        """M δx, where M is the derivative of the run from `state` at t0 to t1."""
        dims = self._dims(perturbation)
        change = aligned(perturbation, self._field, dims)
        push = aligned(perturbation, self._forcing, dims) if self._is_forced(state) else 0.0
        end = self._tangent(*self._arrays(state, dims), self._span(t0, t1), change, push)
        return replaced(perturbation, self._labelled(end, dims, perturbation), t1)

    def adjoint(self, state: xr.Dataset, sensitivity: xr.Dataset, t0: Any, t1: Any) -> xr.Dataset:
        """Mᵀ λ: a sensitivity at t1 taken back to t0. `state` is the state at t0."""
        dims = self._dims(sensitivity)
        end = aligned(sensitivity, self._field, dims)
        start, push = self._adjoint(*self._arrays(state, dims), self._span(t0, t1), end)
        values = self._labelled(start, dims, sensitivity)
        if self._is_forced(state):
            own = sensitivity.variables[self._forcing]
            values[self._forcing] = own.values + restored(push, dims, own)
        return replaced(sensitivity, values, t0)

    def initial(
        self,
        values: ArrayLike | None = None,
        *,
        members: int | None = None,
        spread: Spread | None = None,
        length_scale: Length | None = None,
        time: Any = 0.0,
        seed: int = 0,
    ) -> xr.Dataset:
        """A state to start from, with a scalar `time` and its roles assigned.

        values: the field; by default the model's usual start.
        members, spread, length_scale, seed: as for `perturb`. Members have spread 1 by default.
        """
        sizes = self._sizes()
        try:
            given = np.asarray(self._start() if values is None else values, np.float64)
            field = np.broadcast_to(given, tuple(sizes.values())).copy()
        except (TypeError, ValueError) as error:
            raise XdaError(f"values must be numbers on a grid of sizes {dict(sizes)}.") from error
        coords = {dim: np.arange(size, dtype=np.float64) for dim, size in sizes.items()}
        moment = np.datetime64(time, "ns") if isinstance(time, str) else plain(time)
        state = xr.Dataset({self._field: (tuple(sizes), field)}, {**coords, "time": moment})
        state = assign_roles(state, {dim: dim for dim in sizes}, self._periodic)
        if members is None and spread is None and length_scale is None:
            return state
        spread = 1.0 if spread is None else spread
        return perturb(state, spread, members=members, length_scale=length_scale, seed=seed)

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
    def _tangent(self, u: Floats, forcing: Any, span: float, du: Floats, push: Any) -> Floats:
        """`push` is the perturbation of the forcing."""

    @abstractmethod
    def _adjoint(self, u: Floats, forcing: Any, span: float, end: Floats) -> tuple[Floats, Any]:
        """The sensitivities to the field at the start and, point by point, to the forcing."""
