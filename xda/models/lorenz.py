"""Lorenz's two chaotic models."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from xda.arrays import Floats
from xda.models.clock import check_finite
from xda.models.runge_kutta import RungeKutta
from xda.options import check_count


@dataclass(frozen=True, kw_only=True, eq=False)
class Lorenz63(RungeKutta):
    """X′ = σ(Y − X), Y′ = X(ρ − Z) − Y, Z′ = XY − βZ (Lorenz 1963).

    The variable `u` holds X, Y and Z at x = 0, 1 and 2.
    """

    _periodic: ClassVar[bool] = False

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    step: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("sigma", "rho", "beta"):
            check_finite(getattr(self, option), option)

    def _sizes(self) -> Mapping[str, int]:
        return {"x": 3}

    def _start(self) -> ArrayLike:
        return [1.509, -1.531, 25.46]

    def _rate(self, u: Floats) -> Floats:
        (x, y, z), out = u.T, np.empty(u.shape)
        out.T[:] = self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z
        return out

    def _rate_tangent(self, u: Floats, du: Floats) -> Floats:
        (x, y, z), (dx, dy, dz), out = u.T, du.T, np.empty(du.shape)
        out.T[0] = self.sigma * (dy - dx)
        out.T[1] = (self.rho - z) * dx - dy - x * dz
        out.T[2] = y * dx + x * dy - self.beta * dz
        return out

    def _rate_adjoint(self, u: Floats, s: Floats) -> Floats:
        (x, y, z), (a, b, c), out = u.T, s.T, np.empty(s.shape)
        out.T[0] = (self.rho - z) * b + y * c - self.sigma * a
        out.T[1] = self.sigma * a - b + x * c
        out.T[2] = -x * b - self.beta * c
        return out


@dataclass(frozen=True, kw_only=True, eq=False)
class Lorenz96(RungeKutta):
    """uᵢ′ = (uᵢ₊₁ − uᵢ₋₂) uᵢ₋₁ − uᵢ + F on a ring (Lorenz 1996).

    A variable `forcing` in the state takes the place of the option, so that it can be estimated.
    """

    _forcing: ClassVar[str | None] = "forcing"

    size: int = 40
    forcing: float = 8.0
    step: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.size, "size", least=4)
        check_finite(self.forcing, "forcing")

    def _sizes(self) -> Mapping[str, int]:
        return {"x": self.size}

    def _start(self) -> ArrayLike:
        return [1.0] + [0.0] * (self.size - 1)

    def _default_forcing(self) -> float:
        return self.forcing

    def _rate(self, u: Floats) -> Floats:
        slope, left = _neighbours(u)
        return slope * left - u

    def _rate_tangent(self, u: Floats, du: Floats) -> Floats:
        (slope, left), (d_slope, d_left) = _neighbours(u), _neighbours(du)
        return d_slope * left + slope * d_left - du

    def _rate_adjoint(self, u: Floats, s: Floats) -> Floats:
        slope, left = _neighbours(u)
        of_slope, of_left = _ring(left * s), _ring(slope * s)
        return of_slope[..., 1:-3] - of_slope[..., 4:] + of_left[..., 3:-1] - s


def _ring(u: Floats) -> Floats:
    """With two more points at each end."""
    return np.concatenate([u[..., -2:], u, u[..., :2]], axis=-1)


def _neighbours(u: Floats) -> tuple[Floats, Floats]:
    """uᵢ₊₁ − uᵢ₋₂, and uᵢ₋₁."""
    ring = _ring(u)
    return ring[..., 3:-1] - ring[..., :-4], ring[..., 1:-3]
