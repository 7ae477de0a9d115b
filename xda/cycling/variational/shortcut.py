"""The built-in models on bare vectors. On so small a state, labels cost more than the run."""

from typing import Any

import numpy as np

from xda.arrays import Floats
from xda.cycling.forecasting import Model
from xda.cycling.problem import Problem
from xda.cycling.steps import Step
from xda.models.base import FieldModel


class Bare:
    """Whatever is not finite is run again by the checked model, which says what went wrong."""

    def __init__(self, checked: Model, model: FieldModel) -> None:
        self._checked, self._model = checked, model

    def advance(self, x: Floats, step: Step) -> Floats:
        with np.errstate(all="ignore"):
            end = self._model._advance(*self._inputs(x, step)).reshape(x.shape)
        return end if np.isfinite(end).all() else self._checked.advance(x, step)

    def tangent(self, x: Floats, dx: Floats, step: Step) -> Floats:
        end = self._model._tangent(*self._inputs(x, step), self._fields(dx), 0.0).reshape(dx.shape)
        return end if np.isfinite(end).all() else self._checked.tangent(x, dx, step)

    def adjoint(self, x: Floats, s: Floats, step: Step) -> Floats:
        start = self._model._adjoint(*self._inputs(x, step), self._fields(s))[0].reshape(s.shape)
        return start if np.isfinite(start).all() else self._checked.adjoint(x, s, step)

    def _inputs(self, x: Floats, step: Step) -> tuple[Floats, Any, float]:
        return self._fields(x), None, self._model._span(step.start, step.time)

    def _fields(self, x: Floats) -> Floats:
        return x.reshape(*x.shape[:-1], *self._model._sizes().values())


def quickest(problem: Problem) -> Model | Bare:
    """Bare only where the vector is the model's whole field, and no subclass has changed a run."""
    model: Any = problem.model.function
    parts = ("__call__", "tangent", "adjoint")
    if any(getattr(type(model), part, None) is not getattr(FieldModel, part) for part in parts):
        return problem.model
    state = problem.space.dataset(np.zeros(problem.space.size))
    if list(state.data_vars) != [model._field] or model._is_forced(state):
        return problem.model
    field = state.variables[model._field]
    fits = list(field.sizes.items()) == list(model._sizes().items())
    return (
        Bare(problem.model, model) if fits and field.size == problem.space.size else problem.model
    )
