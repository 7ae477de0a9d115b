"""Coasts, meridians and parallels on a map of the Earth."""

from typing import TYPE_CHECKING

import numpy as np

from xda.arrays import Floats
from xda.diagnostics.coasts import shores
from xda.diagnostics.view import View
from xda.grids.cells import length, points_on_earth
from xda.grids.space import EARTH_RADIUS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = [1, 1.5, 2, 3, 6, 10]
_ROUND = [1, 2, 3, 6, 10]
_SAMPLES = 721  # along a meridian or a parallel


def draw_geography(axes: "Axes", view: View) -> None:
    from matplotlib.patheffects import withStroke

    lat, lon = shores(2 * EARTH_RADIUS * 2 * np.arcsin(min(view.cap[1] / 2, 1)))
    halo = [withStroke(linewidth=1.4, foreground="white", alpha=0.5)]  # shows on dark colours
    axes.plot(*_line(view, lat, lon), color="0.1", linewidth=0.55, path_effects=halo, zorder=0.8)
    if view.projection is None:
        mark_longitudes(axes)
    else:
        _draw_graticule(axes, view)


def mark_longitudes(axes: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    axes.xaxis.set_major_locator(MaxNLocator(6, steps=_STEPS))
    axes.xaxis.set_major_formatter(_longitude)


def _longitude(lon: float, _: object) -> str:
    """A map of the whole Earth runs from −180 to 180."""
    return f"{lon if lon == -180 else _wrapped(lon):g}".replace("-", "−")


def _wrapped(lon: float) -> float:
    return round(180 - (180 - lon) % 360, 6)


def _line(view: View, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
    """On the plane, broken at a seam. Some projections draw the far side over the near one."""
    centre, radius = view.cap
    far = length(points_on_earth(lat, lon) - centre) > 1.6 * radius + 0.01
    kept = ~far | ~np.roll(far, 1)  # the first of each stretch stays, as its gap
    x, y = view.plane((np.where(far, np.nan, lat)[kept], np.where(far, np.nan, lon)[kept]))
    left, right, bottom, top = view.extent
    jumps = np.flatnonzero(np.hypot(np.diff(x), np.diff(y)) > max(right - left, top - bottom) / 2)
    return np.insert(x, jumps + 1, np.nan), np.insert(y, jumps + 1, np.nan)


def _draw_graticule(axes: "Axes", view: View) -> None:
    """Meridians are labelled where they cross the bottom, and parallels the left side."""
    from matplotlib.ticker import MaxNLocator

    lat, lon = view.shown
    middle = np.rad2deg(np.angle(np.exp(1j * np.deg2rad(lon)).mean()))
    lon = (lon - middle + 180) % 360 - 180 + middle
    (south, north), (west, east) = _widened(lat), _widened(lon)
    south, north, east = max(south, -90), min(north, 90), min(east, west + 360)
    left, right, bottom, top = view.extent
    across: dict[float, str] = {}
    up: dict[float, str] = {}
    steps, same = np.linspace(0, 1, _SAMPLES), np.ones(_SAMPLES)
    for each in MaxNLocator(6, steps=_ROUND).tick_values(lon.min(), lon.max()):
        x, y = _dotted(axes, view, south + (north - south) * steps, each * same)
        across |= dict.fromkeys(_crossings(y - bottom, x, left, right), _angle(each, "EW"))
    for each in MaxNLocator(6, steps=_ROUND).tick_values(float(lat.min()), float(lat.max())):
        if abs(each) < 90:
            x, y = _dotted(axes, view, each * same, west + (east - west) * steps)
            up |= dict.fromkeys(_crossings(x - left, y, bottom, top), _angle(each, "NS"))
    axes.set_xticks(list(across), list(across.values()))
    axes.set_yticks(list(up), list(up.values()))


def _widened(values: Floats) -> tuple[float, float]:
    return float(values.min() - np.ptp(values) / 2), float(values.max() + np.ptp(values) / 2)


def _dotted(axes: "Axes", view: View, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
    x, y = _line(view, lat, lon)
    axes.plot(x, y, color="0.5", linewidth=0.5, linestyle=":", zorder=0.7)
    return x, y


def _crossings(height: Floats, along: Floats, low: float, high: float) -> list[float]:
    """Where along a side a line's height over it passes zero."""
    at = np.flatnonzero((height[:-1] * height[1:] <= 0) & (np.diff(height) != 0))
    found = along[at] - np.diff(along)[at] * height[at] / np.diff(height)[at]
    return [float(each) for each in found if low <= each <= high]


def _angle(degrees: float, sides: str) -> str:
    degrees = _wrapped(degrees)
    return f"{abs(degrees):g}°{sides[int(degrees < 0)] if degrees % 180 else ''}"
