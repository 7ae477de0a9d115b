"""The scale on which a variable is analysed, and the bounds that it must keep."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Floats
from xda.errors import XdaError, suggestion


class Transform(NamedTuple):
    """Each works on arrays, labelled or not. Values outside the domain become NaN or infinite."""

    forward: Callable[[Any], Any]
    backward: Callable[[Any], Any]
    slope: Callable[[Any], Any]  # of `forward`


_TRANSFORMS = {
    "log": Transform(np.log, np.exp, lambda x: 1 / x),
    "log1p": Transform(np.log1p, np.expm1, lambda x: 1 / (1 + x)),
    "logit": Transform(
        lambda x: np.log(x) - np.log1p(-x),
        lambda z: np.exp(-np.logaddexp(0, -z)),
        lambda x: 1 / (x * (1 - x)),
    ),
}


def chosen_transforms(option: object) -> dict[str, Transform]:
    if not isinstance(option, Mapping | None):
        raise XdaError(f"transforms goes by variable, as in {{'rain': 'log'}}; got {option!r}.")
    for name in (option or {}).values():
        if not isinstance(name, str) or name not in _TRANSFORMS:
            raise XdaError(f"There is no transform {name!r}. {suggestion(name, _TRANSFORMS)}")
    return {variable: _TRANSFORMS[name] for variable, name in (option or {}).items()}


def limits_in(dtype: DTypeLike, low: float, high: float) -> Floats:
    """The two limits in this precision, rounded inwards so that they still hold."""
    ends = np.array([low, high]).astype(dtype)
    outside = [ends[0] < np.float64(low), ends[1] > np.float64(high)]
    return np.where(outside, np.nextafter(ends, ends[::-1]), ends)


def deviation_on_scale(transform: Transform | None, deviation: Floats, at: Floats) -> Floats:
    """A standard deviation about these values, carried onto the transform's scale by its slope."""
    with np.errstate(all="ignore"):
        return deviation if transform is None else deviation * transform.slope(at)


def deviation_in_units(transform: Transform | None, deviation: Floats, at: Floats) -> Floats:
    """The reverse."""
    with np.errstate(all="ignore"):
        return deviation if transform is None else deviation / np.abs(transform.slope(at))
