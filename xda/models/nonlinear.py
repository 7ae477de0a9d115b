"""Chaotic models: Lorenz's two, and two-dimensional flow in a periodic box."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from xda.arrays import Array, Floats
from xda.models.base import RungeKutta, check_finite
from xda.options import check_count, check_number


@dataclass(frozen=True, kw_only=True, eq=False)
class Lorenz63(RungeKutta):
    """X′ = σ(Y − X), Y′ = X(ρ − Z) − Y, Z′ = XY − βZ (Lorenz 1963).

    The variable `u` holds X, Y and Z at x = 0, 1 and 2. `model(state, t0, t1)` gives the state
    at t1.

    Parameters
    ----------
    sigma, rho, beta : float
        σ, ρ and β. The defaults give chaos.
    step : float
        The longest step of the fourth-order Runge-Kutta scheme.
    time_unit : str or timedelta, optional
        How long one unit of the model's time is, as in "1 day", for states whose times are dates.

    Examples
    --------
    On the Z axis, Z decays as exp(−βt).

    >>> from xda.models import Lorenz63
    >>> model = Lorenz63(beta=1)
    >>> model(model.initial([0, 0, 1]), 0, 1)["u"].values.round(4)
    array([0.    , 0.    , 0.3679])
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

    `model(state, t0, t1)` gives the state at t1.

    Parameters
    ----------
    size : int
        The number of points, at least 4.
    forcing : float
        F. A variable `forcing` in the state takes its place, so that it can be estimated.
    step : float
        The longest step of the fourth-order Runge-Kutta scheme.
    time_unit : str or timedelta, optional
        How long one unit of the model's time is, as in "1 day", for states whose times are dates.

    Examples
    --------
    From rest, u grows as F (1 − exp(−t)).

    >>> from xda.models import Lorenz96
    >>> model = Lorenz96(size=4, forcing=10)
    >>> model(model.initial(0), 0, 1)["u"].values.round(3)
    array([6.321, 6.321, 6.321, 6.321])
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


@dataclass(frozen=True, kw_only=True, eq=False)
class BarotropicVorticity(RungeKutta):
    """∂ζ/∂t + u ∂ζ/∂x + v ∂ζ/∂y + βv = −ν∇⁴ζ, with ∇²ψ = ζ, u = −∂ψ/∂y and v = ∂ψ/∂x.

    The scheme is pseudo-spectral, and only the longest two thirds of the waves interact, which
    prevents aliasing. `model(state, t0, t1)` gives the state at t1.

    Parameters
    ----------
    size : int
        The variable `vorticity` lies on size × size unit cells, at least 8 × 8.
    beta : float
        β, the northward gradient of the Coriolis parameter.
    hyperviscosity : float
        ν. It is refused if the scheme would be unstable at this step.
    step : float
        The longest step of the fourth-order Runge-Kutta scheme.
    time_unit : str or timedelta, optional
        How long one unit of the model's time is, as in "1 day", for states whose times are dates.

    Examples
    --------
    A Rossby wave of wavenumber k moves west at β / k², here one cell for each unit of time.

    >>> import numpy as np
    >>> from xda.models import BarotropicVorticity
    >>> k = 2 * np.pi / 8
    >>> model = BarotropicVorticity(size=8, beta=k**2, hyperviscosity=1e-9)
    >>> crest_at_5 = model.initial(np.cos(k * (np.arange(8) - 5)))
    >>> int(model(crest_at_5, 0, 2)["vorticity"].isel(y=0).argmax("x"))
    3
    """

    _field: ClassVar[str] = "vorticity"

    size: int = 32
    beta: float = 0.0
    hyperviscosity: float = 0.01
    step: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.size, "size", least=8)
        check_finite(self.beta, "beta")
        stable = 2.78 / (2 * np.pi**2) ** 2 / self.step  # Runge-Kutta's limit, on the shortest wave
        check_number(self.hyperviscosity, "hyperviscosity", "at this step", most=stable)

    def _sizes(self) -> Mapping[str, int]:
        return {"y": self.size, "x": self.size}

    def _start(self) -> ArrayLike:
        """Two unstable jets, with a ripple that makes them roll up."""
        y, x = np.indices((self.size, self.size)) * 2 * np.pi / self.size
        return np.asarray(np.sin(2 * y) + 0.3 * np.cos(x + y) + 0.2 * np.sin(3 * x - y + 1))

    @cached_property
    def _symbols(self) -> tuple[list[Array], Array, Array]:
        """What multiplies ζ's spectrum to give u, v, ζx and ζy; the linear terms; the filter."""
        kx = 2 * np.pi * np.fft.rfftfreq(self.size)
        ky = 2 * np.pi * np.fft.fftfreq(self.size)[:, None]
        kept = np.maximum(kx, abs(ky)) < 2 * np.pi / 3 - 1e-9
        squared = kx**2 + ky**2
        stream = -1 / np.where(squared > 0, squared, np.inf)
        dx, dy = 1j * kx * kept, 1j * ky * kept
        linear = -self.beta * dx * stream - self.hyperviscosity * squared**2
        return [-dy * stream, dx * stream, dx, dy], linear, kept

    def _on_grid(self, spectrum: Array) -> Floats:
        return np.fft.irfft2(spectrum, (self.size, self.size))

    def _factors(self, spectrum: Array) -> list[Floats]:
        return [self._on_grid(symbol * spectrum) for symbol in self._symbols[0]]

    def _total(self, spectrum: Array, advection: Floats) -> Floats:
        _, linear, kept = self._symbols
        return self._on_grid(linear * spectrum - kept * np.fft.rfft2(advection))

    def _rate(self, u: Floats) -> Floats:
        east, north, along_x, along_y = self._factors(spectrum := np.fft.rfft2(u))
        return self._total(spectrum, east * along_x + north * along_y)

    def _partners(self, u: Floats) -> list[Floats]:
        """What each of u, v, ζx and ζy is multiplied by in the advection."""
        factors = self._factors(np.fft.rfft2(u))
        return factors[2:] + factors[:2]

    def _rate_tangent(self, u: Floats, du: Floats) -> Floats:
        pairs = zip(self._factors(spectrum := np.fft.rfft2(du)), self._partners(u), strict=True)
        return self._total(spectrum, np.sum([change * other for change, other in pairs], axis=0))

    def _rate_adjoint(self, u: Floats, s: Floats) -> Floats:
        symbols, linear, kept = self._symbols
        spectrum = np.fft.rfft2(s)
        filtered, total = self._on_grid(kept * spectrum), linear.conj() * spectrum
        for symbol, other in zip(symbols, self._partners(u), strict=True):
            total -= symbol.conj() * np.fft.rfft2(other * filtered)
        return self._on_grid(total)
