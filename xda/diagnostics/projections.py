"""The map projection that suits a grid."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from xda.arrays import Floats
from xda.errors import XdaError
from xda.grids.grid import Geometry
from xda.grids.projected import Projection, is_mapping
from xda.grids.rectilinear import LatLon
from xda.state.space import StateSpace

_REGIONAL = 1.0  # the chord of 60°, on the unit sphere


def own_projection(
    background: StateSpace,
    name: Hashable,
    geometry: Geometry,
    shown: tuple[Floats, ...],
    cap: tuple[Floats, float],
) -> Projection | None:
    """The file's, or for a region a stereographic one about its middle. None is for degrees."""
    if isinstance(geometry, LatLon):
        return None
    for mapping in _candidates(background, name, cap):
        for unit in ("m", "degrees"):  # only the scale depends on it
            with suppress(XdaError):
                projection = Projection(mapping, unit)
                x, _ = projection.from_earth(*shown)
                has_seam = projection.is_angular and np.ptp(x) > 300
                is_plain = projection.is_angular and np.allclose(x % 360, shown[1] % 360)
                if np.isfinite(x).all() and not (has_seam or is_plain):
                    return projection
    return None


def _candidates(
    background: StateSpace, name: Hashable, cap: tuple[Floats, float]
) -> Iterator[Mapping[str, Any]]:
    variables = background.catalogue.variables
    held = [key for key, each in variables.items() if is_mapping(each.attrs)]
    named = str((variables[name].encoding | variables[name].attrs).get("grid_mapping", ""))
    words = named.replace(":", " ").split()
    yield from (variables[key].attrs for key in held if key in words or len(held) == 1)
    (x, y, z), radius = cap
    if radius < _REGIONAL:
        yield {
            "grid_mapping_name": "stereographic",
            "latitude_of_projection_origin": np.rad2deg(np.arctan2(z, np.hypot(x, y))),
            "longitude_of_projection_origin": np.rad2deg(np.arctan2(y, x)),
            "scale_factor_at_projection_origin": 1.0,
        }
