"""du/dt = f(u) + F by the classical Runge-Kutta scheme, and that scheme's exact derivatives."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from xda.arrays import Floats
from xda.models.base import FieldModel
from xda.models.clock import equal_steps
from xda.options import check_number


@dataclass(frozen=True, kw_only=True, eq=False)
class RungeKutta(FieldModel):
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

    def _tangent(self, u: Floats, forcing: Any, span: float, du: Floats, push: Any) -> Floats:
        du = du.copy()
        for h, u1, u2, u3, u4, _ in self._steps(u, forcing, span):
            k1 = self._rate_tangent(u1, du) + push
            k2 = self._rate_tangent(u2, du + h / 2 * k1) + push
            k3 = self._rate_tangent(u3, du + h / 2 * k2) + push
            k4 = self._rate_tangent(u4, du + h * k3) + push
            du += h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return du

    def _adjoint(self, u: Floats, forcing: Any, span: float, end: Floats) -> tuple[Floats, Any]:
        s, push = end.copy(), np.zeros(end.shape)
        for h, u1, u2, u3, u4, _ in reversed(list(self._steps(u, forcing, span))):
            s4 = self._rate_adjoint(u4, k4 := h / 6 * s)
            s3 = self._rate_adjoint(u3, k3 := 2 * k4 + h * s4)
            s2 = self._rate_adjoint(u2, k2 := 2 * k4 + h / 2 * s3)
            s1 = self._rate_adjoint(u1, k1 := k4 + h / 2 * s2)
            s += s1 + s2 + s3 + s4
            push += k1 + k2 + k3 + k4
        return s, push
