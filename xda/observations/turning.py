"""H of a vector's component where the background's point another way, and H of a direction."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.errors import listing, warn
from xda.grids.directions import along_grid, east_and_north
from xda.grids.grid import Corners
from xda.observations.interpolation import Interpolation, Sampler
from xda.observations.table import Observations
from xda.state.angles import nearest_to, side_by_side
from xda.state.space import Layout
from xda.state.tasks import Promise
from xda.state.vectors import Component, Vector, X, Y, has_own_axes, split_standard_name

_ALIGNED = 1e-3  # radians: what rounded positions leave of a grid that runs east and north
_NOTICEABLE = math.radians(3)
_POLAR = 60.0  # degrees of latitude, beyond which an observation may reach across the pole


@dataclass(frozen=True)
class Direction(Interpolation):
    """H of a direction: that of the interpolated unit vector, within half a turn of the report."""

    by_row = ("reported",)

    turn: float
    reported: Floats

    def observe(self, sampler: Sampler) -> Promise:
        phase = sampler.state.variables[self.layout.name].astype(np.float64) * (
            2 * math.pi / self.turn
        )
        parts = [self.sample(sampler, each(phase)) for each in (np.sin, np.cos)]  # type: ignore[arg-type]
        return sampler.tasks.add("angle", _angle, self.turn, self.reported[self.rows], *parts)


def _angle(turn: float, reported: Floats, sine: Floats, cosine: Floats) -> Floats:
    angle = np.arctan2(sine, cosine) * (turn / 2 / math.pi)
    members = side_by_side(angle.T, turn, 0).T
    mean = members.mean(axis=1)
    moved = np.where(np.isnan(reported), mean, nearest_to(mean, reported, turn))
    return np.where(np.isnan(reported)[:, None], angle % turn, members + (moved - mean)[:, None])


class Term(NamedTuple):
    """One component at the corners of some observations' cells, each corner on its own."""

    whole: Interpolation
    corners: Interpolation
    weight: Floats
    share: Floats  # of the component at that corner, in the observed direction


@dataclass(frozen=True)
class Turned:
    """H of a component: each corner's vector is taken in the observed direction, and then weighed.

    So the corners need not agree on a frame, as they do not around a pole or across a fold.
    """

    rows: Integers
    name: str
    terms: Sequence[Term]  # the observed component's last

    @property
    def inputs(self) -> Sequence[Interpolation]:
        return [each.whole for each in self.terms]

    def part(self, numbers: Integers) -> Turned:
        """As in `Stencil.part`."""
        terms = [
            Term(whole.part(numbers), corners.part(numbers), weight[own], share[own])
            for whole, corners, weight, share in self.terms
            if (own := numbers[corners.rows] >= 0).any()
        ]
        return Turned((rows := numbers[self.rows])[rows >= 0], self.name, terms)

    def observe(self, sampler: Sampler) -> Promise:
        values = [each.corners.observe(sampler) for each in self.terms]
        places = tuple(np.searchsorted(self.rows, each.corners.rows) for each in self.terms)
        weights = tuple((each.weight, each.share) for each in self.terms)
        sizes = len(self.rows), sampler.members
        sides = tuple(int(each.whole.layout.name == self.name) for each in self.terms)
        return sampler.tasks.add("turn", _summed, sizes, sides, places, weights, values)

    def shares(self) -> dict[Hashable, Floats]:
        """By component, the derivative of H by a change that is the same at all corners."""
        found: dict[Hashable, Floats] = {}
        for each in self.terms:
            place = np.searchsorted(self.rows, each.corners.rows)
            own = np.bincount(place, each.weight * each.share, len(self.rows))
            found.setdefault(each.whole.layout.name, np.zeros(len(own)))[:] += own
        return found


def _summed(
    sizes: tuple[int, int],
    sides: tuple[int, ...],
    places: tuple[Integers, ...],
    weights: tuple[tuple[Floats, Floats], ...],
    values: list[Floats],
) -> Floats:
    sums, totals = np.zeros((2, *sizes)), np.zeros((2, sizes[0]))
    for side, place, (weight, share), own in zip(sides, places, weights, values, strict=True):
        valid = np.isfinite(own).all(axis=1)
        np.add.at(sums[side], place[valid], (weight * share)[valid, None] * own[valid])
        np.add.at(totals[side], place[valid], weight[valid])
    return (sums / np.where(totals > 1e-9, totals, np.nan)[:, :, None]).sum(axis=0)


@dataclass
class Frames:
    """The vectors whose observations do not point as all of the values that they may change."""

    components: dict[str, tuple[Component, Component]] = field(default_factory=dict)  # own, other
    pointing: dict[str, tuple[Integers, Floats]] = field(default_factory=dict)  # rows, and (row, 3)

    def column(self, size: int) -> Floats:
        """(row, 3): the direction of each of their observations."""
        column = np.zeros((size, 3))
        for rows, own in self.pointing.values():
            column[rows] = own
        return column


@dataclass
class VectorPlacer:
    """`interpolations` places some rows on a variable, and flags those that it cannot."""

    table: Observations
    position: tuple[Floats, ...]
    interpolations: Callable[[Integers, Layout], list[Interpolation]]
    frames: Frames = field(default_factory=Frames)

    def __call__(
        self, vector: Vector, plain: Mapping[str, list[Interpolation]]
    ) -> list[Interpolation | Turned]:
        """From the parts that would take each observed component as it is stored."""
        parts: list[Interpolation | Turned] = []
        is_turned, unsure = False, set()
        for own in (each for each in vector.components if each.name in plain):
            found = [self._judged(vector, own, part) for part in plain[own.name]]
            for part, each in zip(plain[own.name], found, strict=True):
                unsure |= {own.name} if each.is_unsure else set()
                parts += self._parts(vector, own, part, each)
                is_turned |= bool(each.wanted.any())
            if found:
                rows = np.concatenate([part.rows for part in plain[own.name]])
                pointing = np.concatenate([each.pointing for each in found])
                self.frames.pointing[own.name] = rows, pointing
                is_polar = (np.abs(self.position[0][rows]) > _POLAR).any()
                if is_polar and vector.is_stated and not vector.follows_grid:
                    is_turned |= bool(own.share_in_space().any())
        if is_turned and len(vector.components) == 2:
            x, y = vector.components
            self.frames.components |= {x.name: (x, y), y.name: (y, x)}
        if unsure:
            _warn_of_frame(vector, unsure)
        return parts

    def _judged(self, vector: Vector, own: Component, part: Interpolation) -> _Judged:
        lat, lon = (each[part.rows] for each in self.position)
        true = east_and_north(lat, lon)[own.number]
        weight, at_corners = _at_corners(own, part)
        main = at_corners[np.arange(len(weight)), weight.argmax(axis=1)]
        stated = self._stated(part.rows)
        if vector.follows_grid:
            is_true = np.where(stated == "", not vector.is_named_by_grid, stated == "true")
            is_off = _is_askew(own, part, _NOTICEABLE)
            wanted = is_true & (is_off or _is_askew(own, part, _ALIGNED))
            unsure = is_true if len(vector.components) == 1 else (stated == "") & ~is_true
            pointing = np.where(is_true[:, None], true, main)
            return _Judged(wanted, pointing, is_off and bool(unsure.any()))
        cosine = np.where(weight > 0, np.einsum("nca,na->nc", at_corners, true), 1).min(axis=1)
        # Elsewhere, plain interpolation errs by less than 2% of the speed.
        wanted = ((cosine < 0.94) & (np.abs(lat) > 75)) | ((cosine < 0) & (np.abs(lat) > _POLAR))
        says_true = not vector.is_named_by_grid or bool((stated == "true").any())
        is_unsure = not vector.is_stated and says_true and _is_rotated(part)
        return _Judged(wanted & (vector.is_stated or says_true), true, is_unsure)

    def _stated(self, rows: Integers) -> np.ndarray:
        """For each row "true", "grid", or "" where its standard name does not say."""
        names = self.table.take(rows).reported("standard_name")
        stated = np.full(len(rows), "", "U4")
        for name in () if names is None else set(names.tolist()):
            if found := split_standard_name(str(name)):
                stated[names == name] = "grid" if found[0] in (X, Y) else "true"
        return stated

    def _parts(
        self, vector: Vector, own: Component, part: Interpolation, judged: _Judged
    ) -> list[Interpolation | Turned]:
        if len(vector.components) == 1 or not judged.wanted.any():
            return [part]
        other = vector.components[1 - own.number]
        others = self.interpolations(part.rows[judged.wanted], other.layout)
        rows = np.sort(np.concatenate([np.arange(0), *(each.rows for each in others)]))
        terms = [
            _term(component, each, judged.pointing[np.searchsorted(part.rows, each.rows)])
            for component, each in [*((other, each) for each in others), (own, _some(part, rows))]
            if len(rows)
        ]
        rest = _some(part, part.rows[~judged.wanted])
        return [each for each in (rest, Turned(rows, own.name, terms)) if len(each.rows)]


class _Judged(NamedTuple):
    wanted: Booleans  # the rows that need both components
    pointing: Floats  # (row, 3)
    is_unsure: bool  # whether the frame matters, and one side does not state it


def _some(part: Interpolation, rows: Integers) -> Interpolation:
    return replace(part, stencil=part.stencil.take(np.searchsorted(part.rows, rows)))


def _at_corners(component: Component, part: Interpolation) -> tuple[Floats, Floats]:
    """Weights (row, corner), and the component's directions (row, corner, 3)."""
    time, place = part.stencil.time, part.stencil.place
    if not component.layout.grid.moves:
        own = component.pointing(place.node.ravel()).reshape(*place.node[:, 0].shape, 3)
        return place.weight[:, 0], np.nan_to_num(own)
    weight, own = time.weight[:, :, None] * place.weight, np.zeros((*place.node.shape, 3))
    for step in np.unique(time.node):
        nodes = place.node[time.node == step]
        own[time.node == step] = component.pointing(nodes.ravel(), step).reshape(*nodes.shape, 3)
    total = weight.sum(axis=1)
    mean = np.einsum("ntc,ntca->nca", weight, np.nan_to_num(own))
    return total, mean / np.where(total > 0, total, 1)[..., None]


def _term(component: Component, part: Interpolation, pointing: Floats) -> Term:
    weight, at_corners = _at_corners(component, part)
    row, corner = np.nonzero(weight > 0)
    whole = part.stencil.place
    place = Corners(whole.node[row, :, corner, None], whole.weight[row, :, corner, None])
    corners = replace(part, stencil=replace(part.stencil.take(row), place=place))
    return Term(
        part, corners, weight[row, corner], (at_corners[row, corner] * pointing[row]).sum(1)
    )


def _is_askew(own: Component, part: Interpolation, angle: float) -> bool:
    """Whether the grid's direction differs by so much from the true one at any observed cell."""
    nodes = np.unique(part.stencil.place.node[part.stencil.place.weight > 0])
    true = replace(own, x_axis=None).pointing(nodes)
    return bool((np.linalg.norm(own.pointing(nodes) - true, axis=1) > angle).any())


def _is_rotated(part: Interpolation) -> bool:
    if not has_own_axes(part.layout.grid):
        return False
    geometry, nodes = part.layout.grid.geometries[0], part.stencil.place.node[:, 0, 0]
    x, (east, north) = (
        along_grid(geometry, nodes, 1, 1)[0],
        east_and_north(*geometry.positions(nodes)),
    )
    return bool((np.abs((x * east).sum(axis=1) * (x * north).sum(axis=1)) > _NOTICEABLE).any())


def _warn_of_frame(vector: Vector, observed: set[str]) -> None:
    names, first = listing(vector.names), vector.names[0]
    if not vector.follows_grid:
        cure = (
            "Set their standard_name, as to 'eastward_wind' and 'northward_wind', or to 'x_wind' "
            "and 'y_wind'."
            if vector.is_named_by_grid
            else "Open the file with backend_kwargs={'read_keys': ['resolutionAndComponentFlags']}."
        )
        warn(
            f"Nothing says whether {names} point east and north or along the grid, which is "
            f"turned. They are taken to point east and north. {cure}"
        )
    elif len(vector.components) == 1:
        warn(
            f"{names} points along the grid, which is turned, and the observations do not. They "
            "are compared as they are. Add the vector's other component to the background."
        )
    elif len(observed) == 2:
        warn(
            f"{names} point along the grid, which is turned from true north, and their "
            "observations are taken to do so too. If those point east and north, name them "
            f"'{first}_eastward' and '{first}_northward', as with rename=. If not, '{first}_x' "
            f"and '{first}_y' say so."
        )
