"""Two-dimensional flow in a periodic box."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from xda.arrays import Array, Floats
from xda.models.clock import check_finite
from xda.models.runge_kutta import RungeKutta
from xda.options import check_count, check_number


@dataclass(frozen=True, kw_only=True, eq=False)
class BarotropicVorticity(RungeKutta):
    """∂ζ/∂t + u ∂ζ/∂x + v ∂ζ/∂y + βv = −ν∇⁴ζ, with ∇²ψ = ζ, u = −∂ψ/∂y and v = ∂ψ/∂x.

    `vorticity` lies on size × size unit cells. The scheme is pseudo-spectral, and only the longest
    two thirds of the waves interact, which prevents aliasing.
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
