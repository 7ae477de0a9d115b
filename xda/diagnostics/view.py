"""From the nodes of any grid to the pixels of a map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.diagnostics.section import Section
from xda.errors import XdaError
from xda.state.catalogue import text

_PIXELS = 640  # along the longer side
_FEWEST_NODES = 100  # in a view that is zoomed


@dataclass(frozen=True, eq=False)
class View:
    """The rectangle, in longitude and latitude or in x and y, that holds the grid or a part.

    Each pixel is located by the grid's own geometry and shows its nearest corner, so seams, poles
    and the dateline need no care here, and what the grid does not cover stays blank.
    """

    section: Section
    zoom: bool  # on the part that changed, if that is small

    @property
    def on_earth(self) -> bool:
        return self.section.background.space.on_earth

    def plane(self, position: tuple[Floats, ...]) -> tuple[Floats, Floats]:
        """(across, up), wrapped into the rectangle."""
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
        if not self.zoom or max(changed.sum(), _FEWEST_NODES) > self._known.sum() / 4:
            return self._known
        points = self.section.background.space.points(*self.section.position)
        distance = np.linalg.norm(points - points[size.argmax()], axis=1)
        return changed | (distance <= np.sort(distance)[_FEWEST_NODES])  # type: ignore[no-any-return]

    @property
    def _shown(self) -> tuple[Floats, ...]:
        return tuple(each[self.focus] for each in self.section.position)

    @cached_property
    def _gap(self) -> tuple[float, float]:
        """The middle and the width of the widest gap in longitude; no width if there is none."""
        lon = np.unique(self._shown[1] % 360)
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
        x, y = self.plane(self._shown)
        whole_x, whole_y = self.plane(tuple(each[self._known] for each in self.section.position))
        closed = self.on_earth and not self._gap[1]
        return *((-180.0, 180.0) if closed else _padded(x, whole_x)), *_padded(y, whole_y)

    @property
    def line(self) -> int | None:
        """The one axis along which the nodes lie, if so: 0 across, 1 up."""
        left, right, bottom, top = self.extent
        return 0 if bottom == top else 1 if left == right else None

    @property
    def labels(self) -> list[str]:
        if self.on_earth:
            return ["longitude (°)", "latitude (°)"]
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
            scales = (np.cos(np.deg2rad((bottom + top) / 2)), 1.0)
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


def _padded(part: Floats, whole: Floats) -> tuple[float, float]:
    margin = np.ptp(part) / 20
    low, high = max(part.min() - margin, whole.min()), min(part.max() + margin, whole.max())
    return float(low), float(high)


def _centres(start: float, stop: float, count: int) -> Floats:
    return start + (np.arange(count) + 0.5) * (stop - start) / count
