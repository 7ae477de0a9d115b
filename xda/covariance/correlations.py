"""Correlation as a function of distance, with r = distance / length scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xda.arrays import Floats
from xda.errors import XdaError, suggestion
from xda.kernels import curves

type Curve = Callable[[Floats], Floats]


def gaspari_cohn(distance: Floats, half_width: float = 1.0) -> Floats:
    """Gaspari and Cohn's (1999) fifth-order function, zero from twice the half-width on."""
    out = np.empty(np.shape(distance))
    curves.gaspari_cohn(np.ravel(distance), half_width, out.reshape(-1))
    return out


def _matern(r: Floats, smoothness: float) -> Floats:
    """2^(1−ν) / Γ(ν) r^ν K_ν(r). With ν = 1/2, 3/2 and 5/2 it is exponential, SOAR and TOAR."""
    from scipy.special import gamma, kv

    with np.errstate(invalid="ignore", over="ignore"):
        value = 2 ** (1 - smoothness) / gamma(smoothness) * r**smoothness * kv(smoothness, r)
    return np.where(np.isfinite(value), value, r < 1)


# Besides the Gaussian, each is exp(−r) times a polynomial: its factors of r and r².
_DECAYS = {"gaussian": (np.nan, 0), "exponential": (0, 0), "soar": (1, 0), "toar": (1, 1 / 3)}
_CLOSED_MATERN = {0.5: "exponential", 1.5: "soar", 2.5: "toar"}


def call_curve(curve: Curve, argument: Floats, option: str) -> Floats:
    """A user's function of distance, checked."""
    try:
        value = np.broadcast_to(np.asarray(curve(argument), dtype=np.float64), argument.shape)
    except (TypeError, ValueError) as error:
        raise XdaError(
            f"The {option} function must take a NumPy array and return one of the same shape: "
            f"{error}"
        ) from error
    if not np.isfinite(value).all():
        raise XdaError(f"The {option} function gave NaN or infinity. It must be finite from 0 on.")
    return value


@dataclass(frozen=True)
class Correlation:
    """A correlation model of r, by name or as a function."""

    shape: str | Curve = "gaussian"
    smoothness: float = 1.5

    def __post_init__(self) -> None:
        known = [*_DECAYS, "gaspari_cohn", "matern"]
        if callable(self.shape):
            if abs(call_curve(self.shape, np.array([0.0, 1.0]), "correlation")[0] - 1) > 1e-9:
                raise XdaError("The correlation function must be 1 at r = 0. Scale it so.")
        elif self.shape not in known:
            raise XdaError(
                f"There is no correlation {self.shape!r}. {suggestion(self.shape, known)}"
            )

    def decay(self, length: float) -> Floats | None:
        """How the kernels know it, if they do."""
        name = _CLOSED_MATERN.get(self.smoothness) if self.shape == "matern" else self.shape
        terms = _DECAYS.get(name) if isinstance(name, str) else None
        return None if terms is None else np.array([1 / length, *terms])

    def __call__(self, distance: Floats, length: float = 1.0) -> Floats:
        """An infinite distance, which marks an observation as not used, gives zero."""
        if (shape := self.decay(length)) is not None:
            return curves.decay(distance, shape)
        r = distance / length
        if callable(self.shape):
            value, used = np.zeros(r.shape), r < np.inf
            value[used] = call_curve(self.shape, r[used], "correlation")
            return value
        r = np.minimum(r, 1e3)
        return gaspari_cohn(r) if self.shape == "gaspari_cohn" else _matern(r, self.smoothness)
