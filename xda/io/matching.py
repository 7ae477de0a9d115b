"""Which of the background's variables an observed name means."""

from collections.abc import Mapping

import numpy as np

from xda.arrays import Array
from xda.io.expected import Expected
from xda.io.names import VERTICAL, key

EXACT, LOOSE, STANDARD = range(3)


def match(name: str, standard_name: str, variables: Mapping[str, str]) -> tuple[str, int] | None:
    """The variable and the strength of the evidence, or None unless exactly one fits."""
    if name in variables:
        return name, EXACT
    loose = [each for each in variables if key(each) == key(name)]
    if loose:
        return (loose[0], LOOSE) if len(loose) == 1 else None
    # cfgrib writes "unknown" wherever it has no standard name.
    meaning = key(name if standard_name in ("", "unknown") else standard_name)
    standard = [each for each, own in variables.items() if own and key(own) == meaning != "unknown"]
    if name == "value" and not standard_name:  # says nothing, so it fits anything
        standard = list(variables)
    return (standard[0], STANDARD) if len(standard) == 1 else None


def is_sounding_of_surface(levels: Array, expected: Expected) -> bool:
    """Whether observations span many levels while the background has none.

    A sounding shares its standard_name with the 2 m temperature, but does not observe it. In any
    usual unit, the masts and hulls that do observe the surface differ by less than 50.
    """
    axes = set(expected.coordinates.values())
    if not axes or axes.intersection((*VERTICAL, "z")) or levels.dtype.kind not in "fiu":
        return False
    known = levels[np.isfinite(levels)]
    return bool(known.size and np.ptp(known) > 50)
