"""Changes of variable that make a skewed quantity more nearly Gaussian."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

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
