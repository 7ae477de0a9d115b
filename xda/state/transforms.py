"""The scale on which a variable is analysed, and the bounds that it must keep."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Floats
from xda.errors import XdaError, suggestion


@dataclass(frozen=True)
class Transform:
    """A rising function f, on arrays, labelled or not. It is not finite outside its domain."""

    low: ClassVar[float] = 0.0
    high: ClassVar[float] = math.inf

    def forward(self, x: Any) -> Any:
        raise NotImplementedError

    def backward(self, z: Any) -> Any:
        raise NotImplementedError

    def slope(self, x: Any) -> Any:
        """Of `forward`."""
        raise NotImplementedError

    def deviation_on_scale(self, deviation: Any, at: Any) -> Any:
        """A standard deviation about these values, carried onto the scale."""
        return deviation * self.slope(at)

    def deviation_in_units(self, deviation: Any, at: Any) -> Any:
        """The reverse."""
        return deviation / np.abs(self.slope(at))

    def observed(self, value: Floats, error: Floats, background: Floats) -> tuple[Floats, Floats]:
        """Observations and their errors on the scale; not finite where they are impossible."""
        return self.forward(value), self.deviation_on_scale(error, value)


class Log(Transform):
    def forward(self, x: Any) -> Any:
        return np.log(x)

    def backward(self, z: Any) -> Any:
        return np.exp(z)

    def slope(self, x: Any) -> Any:
        return 1 / x


class Log1p(Transform):
    low = -1.0

    def forward(self, x: Any) -> Any:
        return np.log1p(x)

    def backward(self, z: Any) -> Any:
        return np.expm1(z)

    def slope(self, x: Any) -> Any:
        return 1 / (1 + x)


class Logit(Transform):
    high = 1.0

    def forward(self, x: Any) -> Any:
        return np.log(x) - np.log1p(-x)

    def backward(self, z: Any) -> Any:
        return np.exp(-np.logaddexp(0, -z))

    def slope(self, x: Any) -> Any:
        return 1 / (x * (1 - x))


@dataclass(frozen=True)
class Power(Transform):
    """f(x) = (x^power − shift) / divisor. Negative values and negative roots count as zero."""

    power: float
    shift: float = 0.0
    divisor: float = 1.0

    def forward(self, x: Any) -> Any:
        return (np.maximum(x, 0) ** self.power - self.shift) / self.divisor

    def backward(self, z: Any) -> Any:
        return np.maximum(z * self.divisor + self.shift, 0) ** (1 / self.power)

    def slope(self, x: Any) -> Any:
        """Finite at zero, so that it cancels against its reciprocal in a chain of derivatives."""
        return self.power / self.divisor * np.maximum(x, 1e-30) ** (self.power - 1)

    def deviation_on_scale(self, deviation: Any, at: Any) -> Any:
        """By the slope, but f(σ) − f(0) at most: no step of σ is longer than the one from zero."""
        return np.minimum(deviation * self.slope(at), deviation**self.power / self.divisor)

    def deviation_in_units(self, deviation: Any, at: Any) -> Any:
        from_zero = (deviation * self.divisor) ** (1 / self.power)
        return np.maximum(deviation / self.slope(at), from_zero)

    def observed(self, value: Floats, error: Floats, background: Floats) -> tuple[Floats, Floats]:
        """Noise may take a report below zero, but not by more than three errors."""
        scaled, scaled_error = super().observed(value, error, background)
        return np.where(value < -3 * np.nan_to_num(error), np.nan, scaled), scaled_error


_NAMED = {"log": Log(), "log1p": Log1p(), "logit": Logit(), "sqrt": Power(0.5)}


def transform_named(name: object) -> Transform:
    """One of `_NAMED`, or "boxcox:λ" for (x^λ − 1) / λ."""
    if isinstance(name, str) and name in _NAMED:
        return _NAMED[name]
    kind, _, exponent = str(name).partition(":")
    if kind != "boxcox":
        advice = suggestion(name, [*_NAMED, "boxcox:0.3"])
        raise XdaError(f"There is no transform {name!r}. {advice}")
    try:
        power = float(exponent)
    except ValueError:
        power = math.nan
    if not (power == 0 or 0.01 <= power <= 1):
        raise XdaError(
            "Box-Cox takes an exponent from 0.01 to 1, or 0 for the logarithm, as in "
            f"'boxcox:0.3'; got {name!r}."
        )
    return Power(power, shift=1.0, divisor=power) if power else Log()


def chosen_transforms(option: object) -> dict[str, Transform]:
    if not isinstance(option, Mapping | None):
        raise XdaError(f"transforms goes by variable, as in {{'rain': 'log'}}; got {option!r}.")
    return {variable: transform_named(name) for variable, name in (option or {}).items()}


def limits_in(dtype: DTypeLike, low: float, high: float) -> Floats:
    """The two limits in this precision, rounded inwards so that they still hold."""
    ends = np.array([low, high]).astype(dtype)
    outside = [ends[0] < np.float64(low), ends[1] > np.float64(high)]
    return np.where(outside, np.nextafter(ends, ends[::-1]), ends)


def deviation_on_scale(transform: Transform | None, deviation: Floats, at: Floats) -> Floats:
    """A standard deviation about these values, on the scale of the transform if there is one."""
    with np.errstate(all="ignore"):
        return deviation if transform is None else transform.deviation_on_scale(deviation, at)


def deviation_in_units(transform: Transform | None, deviation: Floats, at: Floats) -> Floats:
    """The reverse."""
    with np.errstate(all="ignore"):
        return deviation if transform is None else transform.deviation_in_units(deviation, at)
