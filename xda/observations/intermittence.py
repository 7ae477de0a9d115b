"""Quantities such as rain, which rest on a bound at many stations and have a long tail elsewhere.

Most of their innovations are zero or nearly so. A robust spread then sees only the dry stations,
and every shower passes for a gross error.
"""

import numpy as np

from xda.arrays import Floats

_FEWEST, _LEAST_SHARE = 20, 0.1
_WET = 3  # reports, without which nothing tells how large a shower's innovation may be


def is_intermittent(values: Floats) -> bool:
    """Whether many of these reports, but not all, share the lowest value."""
    if len(values) < _FEWEST:
        return False
    resting = np.count_nonzero(values == values.min())
    return bool(max(_LEAST_SHARE * len(values), 5) <= resting <= len(values) - _WET)


def wet_spread(values: Floats, departure: Floats) -> float:
    """The standard deviation of a Gaussian with the tail of the wet reports' innovations.

    It is zero for a quantity that is not intermittent.
    """
    if not is_intermittent(values):
        return 0.0
    sizes = np.abs(departure[values > values.min()])
    return float(np.quantile(sizes, 0.9, method="lower")) / 1.645
