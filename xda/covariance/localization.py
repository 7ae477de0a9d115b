"""ρ: how much an observation counts for a value of the state."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xda import lengths, units
from xda.arrays import Array, Floats, Integers
from xda.covariance.tapers import TAPERS, Taper, cross_taper, taper_weights
from xda.errors import XdaError, listing, suggestion
from xda.grids.space import Space
from xda.kernels.distance import distances
from xda.kernels.lanes import lane_count
from xda.kernels.search import Neighbours
from xda.kernels.stacks import by_layer
from xda.kernels.sweep import neighbourhoods
from xda.kernels.tiles import scattered_tiles
from xda.kernels.weights import Weights
from xda.observations.table import Observations
from xda.options import AUTO, check_count, chosen_names, is_auto
from xda.state.block import Block, Layer, Stack, stacked
from xda.state.catalogue import text
from xda.state.fields import Needs
from xda.state.vector import StateVector

SEPARATIONS = ("vertical_radius", "time_radius")
_MOST_STACKED = 20  # layers, whose weights are held together
type Radius = lengths.Length | Mapping[str, lengths.Length] | xr.DataArray | None
type VerticalRadius = lengths.Length | Mapping[str, Any] | None
type Influence = Mapping[str, str | Sequence[str]] | str | None
type Places = Mapping[str, Array]  # of observations or of values: each broadcasts to distance


def _reach_in(entry: Any) -> Any:
    """Of an entry of `vertical_radius`, which may be a pair (position, reach)."""
    if not isinstance(entry, list | tuple):
        return entry
    if len(entry) != 2 or not isinstance(entry[0], Real):
        raise XdaError(
            f"A pair in vertical_radius is a position and a reach, as in (850, 0.5); got {entry!r}."
        )
    return entry[1]


def _reach_along(key: str, source: Places) -> Array | float:
    """Of each observation, in the units of the scaled places."""
    return source.get("vertical_reach", 1.0) if key == "vertical_radius" else 1.0


def vertical_unit(value: Any) -> Any:
    """The reach in whose units heights are measured: the first, if they go by variable."""
    reaches = map(_reach_in, value.values()) if isinstance(value, Mapping) else iter([value])
    return next((each for each in reaches if each is not None), None)


@dataclass(frozen=True, kw_only=True)
class Localization:
    """The weight of an observation for a value: horizontal × vertical × time × variable.

    Every localized method takes these options by themselves, or this object as `localization`.

    Parameters
    ----------
    radius : float, str, mapping, xarray.DataArray or None
        Where the weight reaches zero, such as "300 km". It may go by observed variable, or be a
        field. "auto" estimates it, and None sets no horizontal limit.
    vertical_radius : float, str or mapping, optional
        The same in height or depth, such as "500 m", or a number in log pressure. By observed
        variable, each entry is such a reach, None for no limit, or a pair (position, reach) that
        puts those observations at this place among the levels, in the levels' units.
    time_radius : float or str, optional
        The same in time, such as "6 h".
    influence : mapping or str, optional
        By observed variable, the variables that it may update. Others may update all. This and
        the two before it may be "auto" too.
    taper : str or callable
        "gaspari_cohn" (Gaspari and Cohn 1999), "gaussian", "boxcar", "cressman", or a function of
        distance / radius.
    max_obs : int, optional
        Each column takes at most so many nearest observations.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> near = xda.Localization(radius=0.5, taper="boxcar")
    >>> ds.xda.analyze(obs, "letkf", localization=near).t.mean("member").values.round(3)
    array([1., 0.])
    """

    radius: Radius = AUTO
    vertical_radius: VerticalRadius = None
    time_radius: lengths.Duration | None = None
    influence: Influence = None
    taper: Taper = "gaspari_cohn"
    max_obs: int | None = None

    def __post_init__(self) -> None:
        if not is_auto(self.radius):
            self._reach(Space())
        for option in self._separations:
            lengths.split(vertical_unit(getattr(self, option)), option, '"500 m" or "6 h"')
        self._vertical_reaches  # noqa: B018  (measuring them checks them)
        if not (isinstance(self.influence, Mapping | None) or is_auto(self.influence)):
            raise XdaError("influence goes by observed variable, as in {'q': ['q', 't']}.")
        if callable(self.taper):
            taper_weights(self.taper, np.linspace(0, 1, 32), 1.0)
        elif self.taper not in TAPERS:
            raise XdaError(f"There is no taper {self.taper!r}. {suggestion(self.taper, TAPERS)}")
        if self.max_obs is not None:
            check_count(self.max_obs, "max_obs")

    @cached_property
    def _separations(self) -> list[str]:
        own = {option: vertical_unit(getattr(self, option)) for option in SEPARATIONS}
        return [option for option, unit in own.items() if unit is not None and not is_auto(unit)]

    @cached_property
    def _vertical_reaches(self) -> dict[str, float]:
        """By observed variable, if they go so, in units of the first."""
        if not (
            isinstance(self.vertical_radius, Mapping) and "vertical_radius" in self._separations
        ):
            return {}
        first, unit = lengths.split(vertical_unit(self.vertical_radius), "vertical_radius")
        reaches = dict.fromkeys(self.vertical_radius, math.inf)
        for name, entry in self.vertical_radius.items():
            if (reach := _reach_in(entry)) is not None:
                number, own = lengths.split(reach, "vertical_radius", '"500 m"')
                if (factor := 1.0 if own == unit else own and unit and units.factor(own, unit)) in (
                    None,
                    "",
                ):
                    raise XdaError(
                        "The entries of vertical_radius must be of one kind: all lengths, or all "
                        "bare numbers."
                    )
                reaches[name] = number * float(factor or 1) / first
        return reaches

    @property
    def _is_local(self) -> bool:
        horizontal = self.radius is not None or self.max_obs is not None
        return horizontal or bool(self._separations or self._may_update)

    @cached_property
    def _may_update(self) -> dict[str, list[str]]:
        given = self.influence if isinstance(self.influence, Mapping) else {}
        return {key: chosen_names(names) or [] for key, names in given.items()}

    def _barred(self, name: Hashable) -> tuple[str, ...]:
        """The observed variables that may not update this one. A nameless value takes all."""
        return tuple(key for key, names in self._may_update.items() if name and name not in names)

    @property
    def _needs(self) -> Needs:
        influenced = [name for key, names in self._may_update.items() for name in (key, *names)]
        radii = list(self.radius) if isinstance(self.radius, Mapping) else []
        vertical = self.vertical_radius if isinstance(self.vertical_radius, Mapping) else {}
        return Needs(
            fields={"radius": self.radius} if isinstance(self.radius, xr.DataArray) else {},
            scales={option: vertical_unit(getattr(self, option)) for option in self._separations},
            names={"influence": influenced, "radius": radii, "vertical_radius": list(vertical)},
            places={
                name: each[0] if isinstance(each, list | tuple) else None
                for name, each in vertical.items()
                if each is None or isinstance(each, list | tuple)
            },
        )

    def _check_observed(self, names: Sequence[str]) -> None:
        for option in ("radius", "vertical_radius"):
            radii = own if isinstance(own := getattr(self, option), Mapping) else names
            if lacking := [name for name in names if name not in radii]:
                raise XdaError(
                    f"{option} has no entry for the observed {listing(lacking)}. Add one."
                )

    def _check_on_covariance(self) -> None:
        """Refuse what would leave a tapered covariance indefinite."""
        several = isinstance(self.radius, Mapping) and self.taper != "gaspari_cohn"
        several |= isinstance(self.vertical_radius, Mapping)
        if self.max_obs or several or isinstance(self.radius, xr.DataArray):
            raise XdaError(
                "With max_obs, a field of radii, several vertical radii, or several radii and a "
                "taper other than "
                '"gaspari_cohn", a tapered covariance would no longer be one. Leave them out, or '
                'use a method that tapers the errors: letkf, or localization="R".'
            )

    def _reach(self, space: Space) -> float:
        """The largest radius."""
        if self.radius is None:
            return np.inf
        if isinstance(self.radius, xr.DataArray):
            return self._largest_in_field
        if (has_units := space.has_length_units) not in self._largest:
            radii = self.radius.values() if isinstance(self.radius, Mapping) else [self.radius]
            own = (lengths.horizontal(r, "radius", has_units) for r in list(radii) or [0])
            self._largest[has_units] = max(own)
        return self._largest[has_units]

    @cached_property
    def _largest(self) -> dict[bool, float]:
        """Remembered, since every batch of columns asks."""
        return {}

    @cached_property
    def _largest_in_field(self) -> float:
        assert isinstance(self.radius, xr.DataArray)
        if not 0 < float(self.radius.min()) <= float(self.radius.max()) < np.inf:
            raise XdaError("A field of radii must be positive and finite. Use NaN for no update.")
        scale = units.factor(text(self.radius.attrs, "units"), "km")
        return float(self.radius.max()) * (scale or 1.0)

    def _radii(self, space: Space) -> dict[str, float]:
        """By variable, if the radius goes so."""
        given = self.radius.items() if isinstance(self.radius, Mapping) else ()
        return {name: lengths.horizontal(r, "radius", space.has_length_units) for name, r in given}

    # The weights

    def _weights(self, distance: Floats, source: Places, site: Places, space: Space) -> Floats:
        """Between observations, the `source`, and the values at a `site`."""
        weights = self._horizontal(distance, source, site, space)
        for key in self._separations:
            if key in source and key in site:
                weights *= self._along(key, source, site[key])
        return weights

    def _along(self, key: str, source: Places, place: Array) -> Floats:
        gap = np.abs(source[key] - place) / _reach_along(key, source)
        # A place that is not known is no limit.
        return np.where(np.isnan(gap), 1.0, taper_weights(self.taper, np.fmin(gap, 1), 1))

    def _horizontal(self, distance: Floats, source: Places, site: Places, space: Space) -> Floats:
        radius = source.get("reach", site.get("radius"))
        if radius is None and self.radius is None:
            return (distance < np.inf).astype(np.float64)
        if radius is None:
            return taper_weights(self.taper, distance, self._reach(space))
        weights = taper_weights(self.taper, np.fmin(distance / radius, 1.0), 1.0)
        own = site.get("own_reach", np.empty(0))
        for first, second in itertools.product(
            np.unique(radius) if own.size else (), np.unique(own)
        ):
            if first != second:
                cross = np.interp(distance, *cross_taper(first, second), right=0)
                weights = np.where((radius == first) & (own == second), cross, weights)
        return weights

    def _placed(self, observations: Observations, on_covariance: bool = False) -> Observations:
        """With what the weights need to know of each, besides the `Needs`."""
        if self._vertical_reaches:
            observations = observations.assign(
                vertical_reach=observations.for_each_row(self._vertical_reaches, 1.0)
            )
        if not (radii := self._radii(observations.space)):
            return observations
        placed = observations.assign(reach=observations.for_each_row(radii, 1.0))
        # A covariance is symmetric, so an observed variable's radius is that of its values too.
        own = {name: radii[name] for name, _ in observations.by_variable()}
        return placed.sharing(own_reach=own) if on_covariance else placed

    @property
    def _columns(self) -> tuple[str, ...]:
        """Those of the observations that the weights read."""
        return (*self._separations, "reach", "vertical_reach")

    def _sources(self, observations: Observations, index: Any) -> dict[str, Array]:
        return {key: observations[key][index] for key in self._columns if key in observations}

    def _among(self, observations: Observations, first: Integers, second: Integers) -> Floats:
        """These rows and columns of the taper on a covariance among the observations."""
        points, space = observations.points, observations.space
        site = self._sources(observations, (first, None))
        site |= {"own_reach": site["reach"]} if "reach" in site else {}
        apart = distances(points[first], points[second], space.wrap)
        return self._weights(apart, self._sources(observations, second), site, space)

    def _on_vector(self, vector: StateVector) -> Floats:
        """The taper (n, n) on a covariance. A value with no position is not limited."""
        if is_auto(self.radius) or self.influence:
            raise XdaError(
                "A covariance of the whole state needs a radius that is given, or None, and cannot "
                "take influence, which is not symmetric. Change its Localization."
            )
        space, points = vector.placed.space, vector.points
        source = {key: vector.scaled(key, getattr(self, key)) for key in self._separations}
        if radii := self._radii(space):
            own = {name: xr.Variable((), radii[name]) for name in radii}
            source["reach"] = source["own_reach"] = vector.spread(own, self._reach(space))  # type: ignore[arg-type]
        apart = np.nan_to_num(distances(points, points, space.wrap))
        return self._weights(apart, source, {k: each[:, None] for k, each in source.items()}, space)

    # Which observations reach which columns

    def _around(self, observations: Observations, points: Floats) -> Observations:
        """At least those that count for any of these points."""
        # Each layer has its own nearest observations, which may lie farther off than the column's.
        most = None if self._separations or self._may_update else self.max_obs
        return observations.around(points, self._reach(observations.space), most)

    def _layers(
        self, block: Block, observations: Observations, stack: bool = False
    ) -> Iterator[tuple[Layer, Observations]]:
        """Rows that share their weights, with the observations that can reach them."""
        radii = observations.shared.get("own_reach", {})
        layers: Iterable[Layer] = (
            replace(each, place={**each.place, "own_reach": np.array([radii[each.name]])})
            if each.name in radii
            else each
            for each in block.layers(
                (*self._separations, "radius"), apart=bool(self._may_update or radii)
            )
        )
        # With max_obs each layer has its own nearest, and a user's taper need not be 1 at no gap.
        if stack and self._separations and self.max_obs is None and not callable(self.taper):
            layers = stacked(layers, self._separations[0], _MOST_STACKED)
        for layer in layers:
            if len(observations) and len(own := self._reaching(observations, layer)):
                yield layer, own

    def _reaching(self, observations: Observations, layer: Layer) -> Observations:
        wanted = np.ones(len(observations), bool)
        places = dict(layer.place)
        if isinstance(layer, Stack):
            places[layer.along] = layer.places
        for key in (key for key in self._separations if key in places):
            place = places[key]
            # A range depends on the block, and must not decide which observations are the nearest.
            if np.isfinite(place).all() and (self.max_obs is None or place.size == 1):
                gap = np.maximum(place.min() - observations[key], observations[key] - place.max())
                wanted &= ~(gap >= _reach_along(key, observations.columns))
        if barred := self._barred(layer.name):
            wanted &= ~np.isin(observations.names, barred)[observations.variable]
        return observations.where(wanted)

    def _near(
        self, observations: Observations, points: Floats, layer: Layer, batch: Integers
    ) -> Iterator[tuple[Integers, Neighbours, Weights]]:
        """Tiles of columns, with their observations and those observations' weights."""
        space = observations.space
        search = observations.tree, points, batch, self._reach(space), self.max_obs
        for tiles, near in neighbourhoods(*search):
            source = self._sources(observations, (near.index, None))
            weights = self._weights(near.distance, source, layer.sites(tiles, near), space)
            yield tiles, near, Weights.of(near, weights)

    def _by_layer(
        self, observations: Observations, stack: Stack, tiles: Integers, shared: Weights
    ) -> tuple[Integers, Weights]:
        """Each tile once for each layer. The `shared` weights lack the stack's own factor."""
        key, place, source = (
            stack.along,
            stack.places,
            self._sources(observations, shared.observation),
        )
        places = place[:, tiles if place.shape[1] > 1 else [[0]]].swapaxes(0, 1)
        position = source[key].astype(np.float64)
        reach = np.ones(len(position)) * _reach_along(key, source)
        taper = partial(taper_weights, self.taper, radius=1)
        return tiles.repeat(len(place), 0), by_layer(shared, position, reach, places, taper)

    def _at_observations(
        self, observations: Observations, rows: Integers
    ) -> Iterator[tuple[Integers, Neighbours, Weights]]:
        """The same, with some of the observations in place of the columns."""
        keys = (key for key in (*self._separations, "radius") if key in observations)
        layer = Layer([], {key: observations[key] for key in keys})
        tiles = scattered_tiles(observations.points, rows, lane_count(np.float64))
        return self._near(observations, observations.points, layer, tiles)


NO_LOCALIZATION = Localization(radius=None)
