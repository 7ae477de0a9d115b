"""Further axes of an analytic covariance: covariates, and the direction of a shorter scale.

Each adds the square of a separation to r², so the correlation stays positive definite.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.errors import XdaError
from xda.grids.space import Space
from xda.observations.table import Observations
from xda.options import check_number

type CovariateScale = float | Mapping[str, float] | str | None
ACROSS = "across"


class Covariate(NamedTuple):
    key: str  # among the observations' columns and a block's extras
    field: str | xr.DataArray
    scale: float

    @property
    def name(self) -> str | None:
        name = self.field.name if isinstance(self.field, xr.DataArray) else self.field
        return None if name is None else str(name)

    def at(self, observations: Observations) -> Floats:
        """What the table states, or else the field at the observations."""
        sampled = observations[self.key]
        stated = observations.columns.get(f"column:{self.name}", sampled)
        return np.where(np.isfinite(stated), stated, sampled)


def covariates(covariate: object, scale: Any) -> list[Covariate]:
    """From the options of these names."""
    if covariate is None and isinstance(scale, Mapping):
        found = [Covariate(f"covariate {name}", name, each) for name, each in scale.items()]
    elif covariate is None and scale is None:
        return []
    elif isinstance(covariate, str | xr.DataArray):
        found = [Covariate("covariate", covariate, scale)]
    else:
        raise XdaError("covariate must be a variable's name, or a DataArray on the grid.")
    for each in found:
        check_number(each.scale, "covariate_scale", "in the covariate's units")
    return found


class Anisotropy(NamedTuple):
    ratio: float  # of the length scale, which holds along the azimuth, to the scale across it
    azimuth: float  # in degrees clockwise from north, or from the y axis
    lat: float | None = None  # where on Earth that direction is meant
    lon: float | None = None

    @classmethod
    def of(cls, option: object) -> Anisotropy:
        try:
            found = cls(**{key: float(each) for key, each in option.items()})  # type: ignore[attr-defined]
        except AttributeError, TypeError, ValueError:
            found = cls(math.nan, math.nan)
        if not (found.ratio >= 1 and all(math.isfinite(each or 0.0) for each in found)):
            raise XdaError(
                "anisotropy gives a ratio from 1 up, an azimuth in degrees and, on Earth, a place, "
                f"as in {{'ratio': 2, 'azimuth': 45, 'lat': 47, 'lon': 8}}; got {option!r}."
            )
        return found

    def direction(self, space: Space) -> Floats:
        """The unit vector across the azimuth, among the points."""
        east, north = np.eye(3)[:2]
        if space.on_earth:
            if self.lat is None or self.lon is None:
                raise XdaError(
                    "On Earth, anisotropy needs the place where its azimuth holds. Add 'lat' and "
                    "'lon', such as those of the middle of the network."
                )
            phi, lam = math.radians(self.lat), math.radians(self.lon)
            east = np.array([-math.sin(lam), math.cos(lam), 0.0])
            north = np.append(-math.sin(phi) * np.array([east[1], -east[0]]), math.cos(phi))
        elif len(space.axes) < 2 or any(space.period):
            raise XdaError("anisotropy needs two horizontal axes that do not wrap. Leave it out.")
        angle = math.radians(self.azimuth)
        return math.cos(angle) * east - math.sin(angle) * north  # type: ignore[no-any-return]

    def across(self, points: Floats, space: Space) -> Floats:
        """The further axis. With the distance itself it makes up `ratio` times the separation."""
        direction = self.direction(space) * math.sqrt(self.ratio**2 - 1)
        return sum((points[:, axis] * direction[axis] for axis in range(3)), np.zeros(()))
