"""Where positions live: on the Earth or in a flat, perhaps periodic, box."""

from dataclasses import dataclass

import numpy as np

from xda.arrays import Floats

EARTH_RADIUS = 6371.0  # km


def unit_vectors(lat: Floats, lon: Floats) -> Floats:
    """Points (..., 3) on the unit sphere, from degrees."""
    phi = np.deg2rad(np.asarray(lat, dtype=np.float64))
    lam = np.deg2rad(np.asarray(lon, dtype=np.float64))
    ring = np.cos(phi)
    return np.stack(np.broadcast_arrays(ring * np.cos(lam), ring * np.sin(lam), np.sin(phi)), -1)


@dataclass(frozen=True)
class Space:
    """Turns positions into points whose straight-line distance is xda's distance.

    On Earth that is the chord, which keeps every correlation positive definite.
    """

    axes: tuple[str, ...] = ("lat", "lon")
    # Kilometres in one unit of each Cartesian axis; None where the axes have no length units.
    kilometres: tuple[float, ...] | None = None
    # In the units of the points; zero along an axis that does not wrap.
    period: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @property
    def on_earth(self) -> bool:
        return self.axes == ("lat", "lon")

    @property
    def has_length_units(self) -> bool:
        """Whether distances are in kilometres."""
        return self.on_earth or self.kilometres is not None

    @property
    def wrap(self) -> Floats:
        """The period as kernels take it: infinite where there is none."""
        return np.array([length or np.inf for length in self.period])

    def points(self, *position: Floats) -> Floats:
        """Points (n, 3), from one array for each axis; the arrays broadcast."""
        if self.on_earth:
            return EARTH_RADIUS * unit_vectors(*position).reshape(-1, 3)
        points = np.zeros((*np.broadcast_shapes(*(np.shape(each) for each in position)), 3))
        for axis, values in enumerate(position):
            points[..., axis] = values
            points[..., axis] *= self.kilometres[axis] if self.kilometres else 1.0
            if self.period[axis]:
                points[..., axis] %= self.period[axis]
        return points.reshape(-1, 3)
