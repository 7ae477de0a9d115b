"""The scale on which a variable is analysed, and the bounds that it must keep."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Floats
from xda.errors import XdaError, suggestion
from xda.kernels.rank_histogram import RankHistogram

_NODES = 20  # of the quadrature for a spread
_SHIFT = 0.1  # of a logarithm at least, as a share of the values that are observed
_NOISE = 3  # errors, by which a report may lie beyond a bound


@dataclass(frozen=True, kw_only=True)
class Transform:
    """A rising function f, on arrays, labelled or not. It is not finite outside its domain."""

    low: float = 0.0
    high: float = math.inf

    def forward(self, x: Any) -> Any:
        raise NotImplementedError

    def backward(self, z: Any) -> Any:
        raise NotImplementedError

    def slope(self, x: Any) -> Any:
        """Of `forward`."""
        raise NotImplementedError

    def suited(self, low: float, high: float, value: Floats, error: Floats) -> Self:
        """For a variable with these bounds and these reports."""
        return self

    def fitted(self, members: Any) -> Self:
        """For these values (member, ...), point by point. It then takes arrays that end so."""
        return self

    def fixed(self, values: Floats) -> Self:
        """One function for all points and times of a variable that starts with these values."""
        return self

    def deviation_on_scale(self, deviation: Any, at: Any) -> Any:
        """A standard deviation about these values, carried onto the scale."""
        return deviation * self.slope(at)

    def deviation_in_units(self, deviation: Any, at: Any) -> Any:
        """The reverse."""
        return deviation / np.abs(self.slope(at))

    def spread_in_units(self, deviation: Floats, at: Floats) -> Floats:
        """The RMS difference from these values, if that on the scale is Gaussian."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        z = self.forward(at)
        squares = sum(
            weight * (self.backward(z + node * deviation) - self.backward(z)) ** 2
            for node, weight in zip(nodes, weights / weights.sum(), strict=True)
        )
        return np.sqrt(squares)  # type: ignore[no-any-return]

    def observed(self, value: Floats, error: Floats, background: Floats) -> tuple[Floats, Floats]:
        """Observations and their errors on the scale; not finite where they are impossible."""
        noise, inside = _NOISE * np.nan_to_num(error), np.clip(value, self.low, self.high)
        inside = np.where(np.abs(value - inside) <= noise, inside, np.nan)
        return self.forward(inside), self.deviation_on_scale(error, inside)


@dataclass(frozen=True, kw_only=True)
class Logarithmic(Transform):
    """Infinite on its bounds. Where a member lies on one, they are moved out by `shift`."""

    shift: Any = 0.0
    least: float = 0.0  # of a shift: an amount that is small against what is observed
    is_reached: bool = False  # whether reports lie on a bound; then it is enough to be near one
    is_fixed: bool = False

    def _inside(self, x: Any) -> Any:
        """The distance to the nearer bound."""
        return np.minimum(x - self.low, self.high - x)

    def suited(self, low: float, high: float, value: Floats, error: Floats) -> Self:
        inside = self._inside(value)
        sizes = (each[each > 0] for each in (_SHIFT * inside, error / 2))
        least = self.least or next((float(np.median(each)) for each in sizes if each.size), 0.0)
        is_reached = ((inside <= 0) & (inside >= -_NOISE * np.nan_to_num(error))).any()
        return replace(self, least=least, is_reached=bool(is_reached))

    def fitted(self, members: Any) -> Self:
        if self.is_fixed:
            return self
        nearest = reduce(np.minimum, map(self._inside, members))
        shift = np.maximum(sum(map(self._inside, members)) / (2 * len(members)), self.least)
        # Packing leaves zeros a little negative. Anything farther out is no such value.
        wanted = ((nearest <= 0) | self.is_reached) & (nearest > -shift / 10)
        return replace(self, shift=np.fmax((shift - nearest) * wanted, 0))

    def fixed(self, values: Floats) -> Self:
        inside = self._inside(values[np.isfinite(values)])
        shift = (self.least or _SHIFT * inside.mean()) if (inside <= 0).any() else 0.0
        return replace(self, shift=max(shift, 0.0), is_fixed=True)

    def observed(self, value: Floats, error: Floats, background: Floats) -> tuple[Floats, Floats]:
        """A report on a bound has no slope of its own, so its error follows by a secant.

        It stands for a value between the bound and the background, and lies as many errors from
        the background as it did in units.
        """
        scaled, scaled_error = super().observed(value, error, background)
        bound = np.where(value <= self.low, self.low, self.high)
        gap = background - bound
        near = np.fmin(self.least or _SHIFT * np.abs(gap), error / 2)
        width = np.abs(gap) + self.shift
        inside = np.maximum(width / (1 + np.abs(gap) / near) - self.shift, 0)
        target = self.forward(bound + np.sign(gap) * inside)
        secant = np.abs((self.forward(background) - target) / gap)
        secant = np.where(np.abs(gap) > 1e-6 * self.shift, secant, self.slope(bound))
        on_bound = (self._inside(value) <= 0) & ~np.isnan(scaled)
        return np.where(on_bound, target, scaled), np.where(on_bound, error * secant, scaled_error)


class Log(Logarithmic):
    def forward(self, x: Any) -> Any:
        return np.log(x + self.shift)

    def backward(self, z: Any) -> Any:
        return np.maximum(np.exp(z) - self.shift, 0)

    def slope(self, x: Any) -> Any:
        return 1 / (x + self.shift)


class Log1p(Logarithmic):
    def forward(self, x: Any) -> Any:
        return np.log1p(x + self.shift)

    def backward(self, z: Any) -> Any:
        return np.maximum(np.expm1(z) - self.shift, -1)

    def slope(self, x: Any) -> Any:
        return 1 / (1 + x + self.shift)


class Logit(Logarithmic):
    """Of a share of `high`, which is 100 for a percentage."""

    def suited(self, low: float, high: float, value: Floats, error: Floats) -> Self:
        whole = 100.0 if high == 100 else 1.0
        return Logarithmic.suited(
            replace(self, high=whole, least=whole / 50), low, high, value, error
        )

    def forward(self, x: Any) -> Any:
        share = (x + self.shift) / (self.high + 2 * self.shift)
        return np.log(share) - np.log1p(-share)

    def backward(self, z: Any) -> Any:
        x = np.exp(-np.logaddexp(0, -z)) * (self.high + 2 * self.shift) - self.shift
        return np.minimum(np.maximum(x, 0), self.high)

    def slope(self, x: Any) -> Any:
        return (self.high + 2 * self.shift) / ((x + self.shift) * (self.high + self.shift - x))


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


@dataclass(frozen=True, kw_only=True)
class Quantiles(Transform):
    """Each point's members, taken to a standard normal through their own distribution."""

    histogram: Any = None

    def suited(self, low: float, high: float, value: Floats, error: Floats) -> Self:
        return replace(self, low=low, high=high)

    def fitted(self, members: Any) -> Self:
        return replace(self, histogram=RankHistogram(members, self.low, self.high))

    def fixed(self, values: Floats) -> Self:
        raise XdaError(NEEDS_A_FILTER)

    def forward(self, x: Any) -> Any:
        """Of the members alone."""
        return self.histogram.scores(x)

    def backward(self, z: Any) -> Any:
        return self.histogram.values(z)

    def observed(self, value: Floats, error: Floats, background: Floats) -> tuple[Floats, Floats]:
        return self.histogram.equivalent_observations(value, error)  # type: ignore[no-any-return]


NEEDS_A_FILTER = (
    "The transform 'quantile' is made from the members at each point, so it needs an ensemble "
    "filter such as letkf, eakf or enkf, or the smoother enks. Use 'sqrt' or 'logit' here."
)
_NAMED = {
    "log": Log(),
    "log1p": Log1p(low=-1.0),
    "logit": Logit(high=1.0),
    "sqrt": Power(0.5),
    "quantile": Quantiles(),
}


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


def on_own_scale(transform: Transform | None, members: Floats) -> Floats:
    """Of an array (point, member)."""
    with np.errstate(all="ignore"):
        return members if transform is None else transform.fitted(members.T).forward(members.T).T


def spread_in_units(transform: Transform | None, deviation: Floats, at: Floats) -> Floats:
    """The same as the method, for a variable that may have no transform."""
    with np.errstate(all="ignore"):
        return deviation if transform is None else transform.spread_in_units(deviation, at)


def deviation_in_units(transform: Transform | None, deviation: Floats, at: Floats) -> Floats:
    """Likewise, about single values."""
    with np.errstate(all="ignore"):
        if transform is None:
            return deviation
        return transform.fitted([at]).deviation_in_units(deviation, at)  # type: ignore[no-any-return]
