"""Variables that are directions, and so wrap at a full turn."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda import units
from xda.state.catalogue import standard_name, text

_USUAL = re.compile(r"w(ind)?_?dir(ection)?_?(10m?)?|(wd|dd)_?(10m?)|mwd", re.I)
_DIRECTION = re.compile(r"direction(?![a-z])|azimuth|bearing|\bdir\b|^(wd|dd)$")


def full_turn(name: Hashable, attrs: Mapping[Any, Any]) -> float | None:
    """A full turn in the variable's units, or None if it is no direction."""
    meaning, unit = standard_name(attrs), text(attrs, "units")
    if not meaning:
        if _USUAL.fullmatch(str(name)) and not unit:
            return 360.0
        meaning = f"{name} {text(attrs, 'long_name')}".lower().replace("_", " ").strip()
    elif not unit:
        unit = "degree"
    if not (_DIRECTION.search(meaning) or _USUAL.fullmatch(str(name))):
        return None
    if re.search("spread|width|variance", meaning) or units.is_difference(meaning):
        return None
    degrees = units.factor(unit, "degree")
    return None if degrees is None else 360.0 / degrees


def find_angles(dataset: xr.Dataset, names: Iterable[Hashable]) -> dict[Hashable, float]:
    """Those of these variables that are directions, with their full turns."""
    turns = {name: full_turn(name, dataset.variables[name].attrs) for name in names}
    return {name: turn for name, turn in turns.items() if turn is not None}


def nearest_to(values: Any, reference: Any, turn: float) -> Any:
    """The same directions within half a turn of the reference. Those that are keep their bits."""
    return values - turn * np.rint((values - reference) / turn)


def within_a_turn(values: Any, background: Any, turn: float) -> Any:
    """From zero to a full turn, or about zero where the background is negative."""
    return nearest_to(values, (background >= 0).astype(values.dtype) * (turn / 2), turn)


def side_by_side(members: Any, turn: float, axis: Any) -> Any:
    """Members about their circular mean, so that their plain mean and spread hold."""
    phase = members * (2 * math.pi / turn)
    mean = np.arctan2(np.sin(phase).sum(axis), np.cos(phase).sum(axis)) * (turn / 2 / math.pi)
    return nearest_to(members, mean % turn, turn)


def unwrapped(
    dataset: xr.Dataset, member: Hashable | None, names: Iterable[Hashable]
) -> xr.Dataset:
    """With the members of those variables that are directions side by side."""
    variables = dataset.variables
    own = {
        name: variables[name].copy(data=side_by_side(variables[name], turn, member).data)
        for name, turn in find_angles(dataset, names).items()
        if member in variables[name].dims
    }
    return dataset.assign(own) if own else dataset


def wrapped(
    analysis: xr.Dataset, background: xr.Dataset, member: Hashable | None, names: Iterable[Hashable]
) -> xr.Dataset:
    """With directions within a turn. Those that the analysis left alone get their bits back."""
    angles, own = find_angles(background, names), {}
    start = unwrapped(background, member, angles)
    for name, turn in angles.items():
        new, old = analysis.variables[name], background.variables[name]
        inside = within_a_turn(new, old, turn)
        own[name] = new.copy(data=inside.where(new != start.variables[name], old).data)
    return analysis.assign(own) if own else analysis
