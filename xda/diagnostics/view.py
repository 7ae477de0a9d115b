"""From the nodes of any grid to the pixels of a map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.diagnostics.projections import own_projection
from xda.diagnostics.section import Section
from xda.errors import XdaError
from xda.grids.cells import length, points_on_earth
from xda.grids.projected import Projection
from xda.state.catalogue import text

_PIXELS = 640  # along the longer side
_FEWEST_NODES = 100  # in a view that is zoomed


@dataclass(frozen=True, eq=False)
class View:
    """The rectangle, in degrees, in a projection or in x and y, that holds the grid or a part.

    Each pixel is located by the grid's own geometry and shows its nearest corner, so seams, poles
    and the dateline need no care here, and what the grid does not cover stays blank.
    """

    section: Section
    zoom: bool  # on the part that changed, if that is small
    projected: bool = False  # whether a grid on Earth may have its own projection
    around: Booleans | None = None  # rows of the table, to zoom on if much of the grid changed

    @property
    def on_earth(self) -> bool:
        return self.section.background.space.on_earth

    @cached_property
    def cap(self) -> tuple[Floats, float]:
        """On the unit sphere, the middle of what is shown and the longest chord from there."""
        return _cap(points_on_earth(*self.shown))

    @cached_property
    def projection(self) -> Projection | None:
        if not (self.projected and self.on_earth and all(map(np.ptp, self.shown))):
            return None
        cut = self.section
        return own_projection(cut.background, cut.name, cut.geometry, self.shown, self.cap)

    @property
    def in_degrees(self) -> bool:
        return self.on_earth and self.projection is None

    def plane(self, position: tuple[Floats, ...]) -> tuple[Floats, Floats]:
        """(across, up), wrapped into the rectangle."""
        if self.projection is not None:
            return self.projection.from_earth(*position)
        if self.on_earth:
            return (position[1] - self._seam) % 360 + self._seam, position[0]
        space, wrapped = self.section.background.space, []
        for axis, values in enumerate(position[:2]):
            period = space.period[axis] / (space.kilometres[axis] if space.kilometres else 1)
            start = self.section.position[axis].min()
            wrapped.append((values - start) % period + start if period else values)
        return wrapped[0], wrapped[1] if len(wrapped) > 1 else np.zeros(len(wrapped[0]))

    @cached_property
    def _known(self) -> Booleans:
        return np.isfinite(self.section.position[0])

    @cached_property
    def focus(self) -> Booleans:
        """The nodes that set the rectangle: all, or those that changed by 1% of the most."""
        size = np.nan_to_num(np.abs(self.section.fields["increment"][self.section.nodes]))
        changed = (size >= size.max() / 100) & self._known
        if not self.zoom or self._known.sum() / 4 < _FEWEST_NODES:
            return self._known
        if changed.sum() > self._known.sum() / 4:
            return self._network
        points = self.section.background.space.points(*self.section.position)
        distance = np.linalg.norm(points - points[size.argmax()], axis=1)
        return changed | (distance <= np.sort(distance)[_FEWEST_NODES])  # type: ignore[no-any-return]

    @property
    def _network(self) -> Booleans:
        """The nodes around the observations if those cover little of the Earth, or else all."""
        if self.around is None or not (self.on_earth and self.around.any()):
            return self._known
        places = points_on_earth(*(each[self.around] for each in self.section.observed))
        middle, radius = _cap(places)
        near = length(points_on_earth(*self.section.position) - middle) <= radius
        return near if _FEWEST_NODES <= near.sum() <= self._known.sum() / 4 else self._known

    @property
    def hides_changes(self) -> bool:
        """Whether a value outside the focus changed by a tenth of the most."""
        size = np.nan_to_num(np.abs(self.section.fields["increment"][self.section.nodes]))
        return bool((size[~self.focus] > size.max() / 10).any())

    @cached_property
    def shown(self) -> tuple[Floats, ...]:
        return tuple(each[self.focus] for each in self.section.position)

    @cached_property
    def _gap(self) -> tuple[float, float]:
        """The middle and the width of the widest gap in longitude; no width if there is none."""
        lon = np.unique(self.shown[1] % 360)
        gaps = np.diff(lon, append=lon[0] + 360)
        if gaps.max() < 5 or (len(lon) > 3 and gaps.max() < 1.5 * np.median(gaps)):
            return -180.0, 0.0
        middle = float(lon[gaps.argmax()] + gaps.max() / 2)
        return middle % 360 - 360, float(gaps.max())

    @property
    def _seam(self) -> float:
        return self._gap[0]

    @cached_property
    def extent(self) -> tuple[float, float, float, float]:
        x, y = self.plane(self.shown)
        whole_x, whole_y = self.plane(tuple(each[self._known] for each in self.section.position))
        closed = self.in_degrees and not self._gap[1]
        return *((-180.0, 180.0) if closed else _padded(x, whole_x)), *_padded(y, whole_y)

    @property
    def line(self) -> int | None:
        """The one axis along which the nodes lie, if so: 0 across, 1 up."""
        left, right, bottom, top = self.extent
        return 0 if bottom == top else 1 if left == right else None

    @property
    def labels(self) -> list[str]:
        if self.on_earth:
            return ["longitude (°)", "latitude (°)"] if self.in_degrees else ["", ""]
        background = self.section.background
        names = [name for _, name in background.layouts[self.section.name].grid.axes]
        units = [text(background.catalogue.variables[name].attrs, "units") for name in names]
        return [f"{name} ({unit or 'grid units'})" for name, unit in zip(names, units, strict=True)]

    @property
    def proportion(self) -> float:
        """Height over width, true to distance in the middle unless that is very thin."""
        left, right, bottom, top = self.extent
        if self.line is not None:
            return 0.3
        scales = self.section.background.space.kilometres or (1.0, 1.0)
        if self.on_earth:
            scales = (np.cos(np.deg2rad((bottom + top) / 2)) if self.in_degrees else 1.0, 1.0)
        return float(np.clip((top - bottom) * scales[1] / ((right - left) * scales[0]), 0.25, 1.5))

    @cached_property
    def _pixels(self) -> Integers | None:
        """The node of each pixel, or −1. None for nodes that enclose no area, as on a track."""
        left, right, bottom, top = self.extent
        width = int(_PIXELS / max(self.proportion, 1))
        x, y = np.meshgrid(
            _centres(left, right, width), _centres(bottom, top, int(width * self.proportion))
        )
        layer = [np.full(x.size, each[0]) for each in self.section.position[2:]]
        position = (y.ravel(), x.ravel()) if self.on_earth else (x.ravel(), y.ravel(), *layer)
        if self.projection is not None:
            position = self.projection.to_earth(x.ravel(), y.ravel())
        try:
            node, weight = self.section.geometry.locate(*position)
        except XdaError:
            return None
        nearest = np.take_along_axis(node, weight.argmax(axis=1)[:, None], axis=1)[:, 0]
        covered = weight.any(axis=1)
        return np.where(covered, nearest, -1).reshape(x.shape) if covered.mean() > 0.02 else None

    def image(self, field: Floats) -> Floats | None:
        """(row from the bottom, column)."""
        return None if self._pixels is None else np.append(field, np.nan)[self._pixels]


def _cap(points: Floats) -> tuple[Floats, float]:
    middle = points.mean(axis=0) + np.array([1e-9, 0, 0])  # a whole sphere has no middle
    middle /= length(middle)
    return middle, float(length(points - middle).max())


def _padded(part: Floats, whole: Floats) -> tuple[float, float]:
    margin = np.ptp(part) / 20
    low = max(part.min() - margin, np.nanmin(whole))
    high = min(part.max() + margin, np.nanmax(whole))
    return float(low), float(high)


def _centres(start: float, stop: float, count: int) -> Floats:
    return start + (np.arange(count) + 0.5) * (stop - start) / count
