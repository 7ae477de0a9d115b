"""Calling the user's model: on copies, with its answers checked."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.cycling.differences import Caller
from xda.cycling.external.ensemble import Members
from xda.errors import ModelFailure, XdaError, listing, warn
from xda.labelled import Variable
from xda.methods.in_time import Dynamics, Step
from xda.models.base import FieldModel
from xda.state.copies import is_lazy, restate, same, settled
from xda.state.vector import StateVector

_MISMATCH = 1e-3  # central differences in float64 are good to about 1e-9
_DIRECTIONS = 2


type ModelFunction = Callable[[xr.Dataset, Any, Any], xr.Dataset]


class Model:
    def __init__(
        self, function: Any, member: Hashable | None, vector: Callable[[], StateVector]
    ) -> None:
        self.members = function if isinstance(function, Members) else None
        self.settled = settled if self.members is None else self.members.settled
        if not (callable(function) or self.members):
            raise XdaError(
                f"model must be a function model(state, t0, t1); got {type(function).__name__}."
            )
        self.function, self._member, self._vector = function, member or "member", vector
        known = member is not None
        self._caller = Caller("The model", known, lambda x: vector().sizes_of(x))
        self._linear_callers = {
            name: Caller(name, known, self._sizes_of_pair) for name in ("tangent", "adjoint")
        }

    def run(self, state: xr.Dataset, step: Step) -> xr.Dataset:
        """The forecast, with the state's order of dimensions, attributes and precision."""
        if not step.moves:
            return state
        if self.members is not None:
            return self.members.run(state, step)
        try:
            answer = _call(self.function, "model", step, _copied(state, step))
        except ModelFailure as failure:
            if (member := self._first_to_fail(state, step)) is None:
                raise
            raise ModelFailure(
                f"{failure}. Run alone, member {member} (from 0) fails and others do not."
            ) from failure.__cause__
        forecast = settled(_conformed(answer, state, step))
        for name in state.data_vars:
            self._check_finite(name, state.variables[name], forecast.variables[name], step)
        return forecast

    def _first_to_fail(self, state: xr.Dataset, step: Step) -> int | None:
        """An exception does not say whose it is, so members are run alone until that shows."""
        outcomes: list[bool] = []
        for member in range(state.sizes.get(self._member, 0) if self._caller.knows_members else 0):
            try:
                _call(self.function, "", step, _copied(state.isel({self._member: [member]}), step))
                outcomes.append(True)
            except ModelFailure:
                outcomes.append(False)
            if len(set(outcomes)) > 1:
                return outcomes.index(False)
            if outcomes == [False] * 3:  # then the fault is not a member's
                break
        return None

    def _check_finite(self, name: Hashable, old: Variable, new: Variable, step: Step) -> None:
        if new.dtype.kind != "f" or np.isfinite(new.data).all():
            return
        lost: Any = np.isfinite(old) & ~np.isfinite(new)
        if lost.any():
            where = ""
            if self._member in lost.dims:
                failed = lost.any([dim for dim in lost.dims if dim != self._member]).values
                where = f" for member {', '.join(map(str, np.flatnonzero(failed)[:8]))} (from 0)"
            raise ModelFailure(
                f"The model gave NaN or infinity in {name!r}{where}, {_span(step)}. Shorten its "
                "time step, or keep the analysis in a possible range with bounds=."
            )

    def advance(self, x: Floats, step: Step) -> Floats:
        return self._caller(partial(self._advanced, step), x) if step.moves else x

    def _advanced(self, step: Step, x: Floats) -> Floats:
        vector = self._vector()
        vector.check_whole()
        state = vector.dataset(x, step.start)
        forecast = self.run(state, step)
        for name in (name for name in state.variables if name not in (*vector.names, "time")):
            if not same(state.variables[name], forecast.variables[name]):
                raise XdaError(
                    f"The model changes {name!r}, which this method does not carry from cycle to "
                    "cycle. Make it a floating-point variable of the state, within variables=."
                )
        return vector.vectors(forecast)

    def tangent(self, x: Floats, dx: Floats, step: Step) -> Floats:
        """M dx at x: the model's own, or by central differences."""
        if not step.moves or not dx.size:
            return dx
        if callable(getattr(self.function, "tangent", None)):
            before, after = self._slopes(x, step)
            return self._linear("tangent", x, dx * before, step) / after
        return self.differences(x, dx, step)

    def differences(self, x: Floats, dx: Floats, step: Step) -> Floats:
        return self._caller.differences(partial(self._advanced, step), x, dx)

    def adjoint(self, x: Floats, sensitivity: Floats, step: Step) -> Floats:
        if not step.moves:
            return sensitivity
        before, after = self._slopes(x, step)
        return self._linear("adjoint", x, sensitivity / after, step) * before

    def _slopes(self, x: Floats, step: Step) -> tuple[Floats | float, Floats | float]:
        """Of the transforms' inverses, before the run and after it."""
        vector = self._vector()
        return (
            (1.0, 1.0)
            if vector.is_plain
            else (vector.slopes(x), vector.slopes(self.advance(x, step)))
        )

    def is_linear(self, x: Floats, root: Floats | None, step: Step) -> bool:
        """Along a direction of the size of the root (n, k), by the second difference."""
        assert root is not None
        change = root @ np.cos(np.arange(root.shape[1]))
        try:
            behind, here, ahead = self.advance(x + np.outer([-1, 0, 1], change), step)
        except ModelFailure:  # a linear model takes any state
            return False
        rounding = 1e-6 * np.abs(ahead - behind).max() + 1e-13 * np.abs(here).max()
        return bool(np.abs(ahead - 2 * here + behind).max() <= rounding)

    def check_adjoint(
        self, name: str, x: Floats, step: Step | None, random: np.random.Generator
    ) -> None:
        """A wrong adjoint would lead the named method to a wrong minimum, with no other sign."""
        if not callable(getattr(self.function, "adjoint", None)):
            raise XdaError(
                f"{name} needs a model with a method adjoint(state, sensitivity, t0, "
                "t1). Write one, or derive it with xda.models.JaxModel. These methods need none: "
                "'enks', 'es' and 'rts' in xda.smooth; 'ienks', 'letkf' and 'ekf' in xda.cycle."
            )
        if step is None:
            return
        sizes, (d, s) = self._vector().sizes_of(x), random.standard_normal((2, _DIRECTIONS, len(x)))
        d, s = d * sizes, s / sizes
        left = self.differences(x, d, step) * s
        right = np.array([self.adjoint(x, each, step) for each in s]) * d
        scale = max(np.linalg.norm(left), np.linalg.norm(right)) or 1.0
        if (mismatch := np.linalg.norm(left.sum(axis=1) - right.sum(axis=1)) / scale) > _MISMATCH:
            warn(
                f"The model's adjoint is {mismatch:.1%} off the model's own finite differences, so "
                f"{name} may miss the minimum. Test it with xda.models.check_adjoint, "
                "and run the model in float64."
            )

    def quickest(self) -> Dynamics:
        """Bare where the vector is the whole field of a built-in model that is as it was built."""
        model: Any = self.function
        vector, parts = self._vector(), ("__call__", "tangent", "adjoint")
        if any(getattr(type(model), part, None) is not getattr(FieldModel, part) for part in parts):
            return self
        state = vector.dataset(np.zeros(vector.size))
        if (
            list(state.data_vars) != [model._field]
            or model._is_forced(state)
            or not vector.is_plain
        ):
            return self
        own = state.variables[model._field]
        fits = list(own.sizes.items()) == list(model._sizes().items()) and own.size == vector.size
        return _Bare(self, model) if fits else self

    def _linear(self, name: str, x: Floats, dx: Floats, step: Step) -> Floats:
        pairs = np.concatenate([np.broadcast_to(x, dx.shape), dx], axis=-1)
        return self._linear_callers[name](partial(self._linear_of_pairs, name, step), pairs)

    def _sizes_of_pair(self, pair: Floats) -> Floats:
        return np.concatenate([self._vector().sizes_of(each) for each in np.split(pair, 2)])

    def _linear_of_pairs(self, name: str, step: Step, pairs: Floats) -> Floats:
        vector, (x, dx) = self._vector(), np.split(pairs, 2, axis=-1)
        state = vector.dataset(x, step.start)
        own = {name: each.data for name, each in vector.fields(dx, fill=0.0).items()}
        change = restate(
            state,
            {
                name: own[name] if name in own else np.zeros_like(state[name].values)
                for name in state.data_vars
            },
        )
        answer = _call(getattr(self.function, name), f"model's {name}", step, state, change)
        if missing := [each for each in vector.names if each not in answer.variables]:
            raise ModelFailure(f"The model's {name} did not return {listing(missing)}. Add it.")
        result = vector.plain.vectors(answer)
        if result.shape != dx.shape or not np.isfinite(result).all():
            raise ModelFailure(
                f"The model's {name} gave NaN, infinity or other members than it got, "
                f"{_span(step)}. Check it, or shorten its time step."
            )
        return result


def _copied(state: xr.Dataset, step: Step) -> xr.Dataset:
    """The model may write into what it is given."""
    variables = state.variables.items()
    own = {
        name: each.data.copy() for name, each in variables if not isinstance(each, xr.IndexVariable)
    }
    return restate(state, own, step.start)


def _span(step: Step) -> str:
    return f"from time {step.start} to {step.time}"


def _call(function: Callable[..., Any], what: str, step: Step, *states: xr.Dataset) -> xr.Dataset:
    try:
        answer = function(*states, step.start, step.time)
        answer = settled(answer) if isinstance(answer, xr.Dataset) else answer
    except Exception as error:
        raise ModelFailure(
            f"The {what} failed {_span(step)}: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(answer, xr.Dataset):
        raise ModelFailure(f"The {what} must return a Dataset, not {type(answer).__name__}.")
    return answer


def _conformed(answer: xr.Dataset, state: xr.Dataset, step: Step) -> xr.Dataset:
    if different := (set(answer.data_vars) ^ set(state.data_vars)) - {"time"}:
        raise ModelFailure(
            f"The model must return the variables that it is given, but {listing(different)} is "
            "in only one of the two. Return state.assign(...), and put into initial whatever the "
            "model adds."
        )
    values, moved = {}, {}
    for name, old in state.variables.items():
        new = answer.variables.get(name)
        if new is None or name == "time":
            continue
        if new.sizes != old.sizes:
            raise ModelFailure(
                f"The model changed the sizes of {name!r} from {dict(old.sizes)} to "
                f"{dict(new.sizes)}, {_span(step)}. It must keep them, members included."
            )
        new = new if new.dims == old.dims else new.transpose(*old.dims)
        if name in state.data_vars:
            values[name] = _stored_like(new, old)
        elif not same(new, old):
            if name in state.dims:
                raise ModelFailure(
                    f"The model changed the labels along {name!r}, {_span(step)}. It must keep "
                    "them and their order; give a moving grid as coordinates of other names."
                )
            moved[name] = new.values.copy()
    return restate(state, values | moved, step.time)


def _stored_like(new: Variable, old: Variable) -> Any:
    if not is_lazy(old):
        return np.array(new.values, old.dtype)  # a copy: the model may use its array again
    return new.astype(old.dtype).chunk(dict(old.chunksizes)).data


class _Bare:
    """A built-in model on bare vectors. On so small a state, labels cost more than the run.

    Whatever is not finite is run again by the checked model, which says what went wrong.
    """

    def __init__(self, checked: Model, model: FieldModel) -> None:
        self._checked, self._model = checked, model

    def advance(self, x: Floats, step: Step) -> Floats:
        with np.errstate(all="ignore"):
            end = self._model._advance(*self._inputs(x, step)).reshape(x.shape)
        return end if np.isfinite(end).all() else self._checked.advance(x, step)

    def tangent(self, x: Floats, dx: Floats, step: Step) -> Floats:
        end = self._model._tangent(*self._inputs(x, step), self._fields(dx), 0.0).reshape(dx.shape)
        return end if np.isfinite(end).all() else self._checked.tangent(x, dx, step)

    def adjoint(self, x: Floats, sensitivity: Floats, step: Step) -> Floats:
        start = self._model._adjoint(*self._inputs(x, step), self._fields(sensitivity))[0].reshape(
            sensitivity.shape
        )
        return start if np.isfinite(start).all() else self._checked.adjoint(x, sensitivity, step)

    def _inputs(self, x: Floats, step: Step) -> tuple[Floats, Any, float]:
        return self._fields(x), None, self._model._span(step.start, step.time)

    def _fields(self, x: Floats) -> Floats:
        return x.reshape(*x.shape[:-1], *self._model._sizes().values())
