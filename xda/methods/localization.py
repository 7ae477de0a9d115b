"""How much an observation counts at a place: the options of localization and their weights."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xda import lengths, units
from xda.arrays import Array, Floats
from xda.covariance.tapers import Taper, check_taper, separation_weights, taper_weights
from xda.errors import XdaError, listing
from xda.grids.space import Space
from xda.methods.block import Evidence, Layer
from xda.methods.ensemble import EnsembleMethod
from xda.observations.innovations import Innovations
from xda.options import AUTO, FieldOption, check_count, is_auto
from xda.state.catalogue import text

SEPARATIONS = ("vertical_radius", "time_radius")


@dataclass(frozen=True, kw_only=True)
class Localization(EnsembleMethod):
    """The weight is the product of the tapers in the horizontal, the vertical and time.

    radius: where the weight reaches zero; one for each observed variable, or a field, will do.
        "auto" estimates it, and None means no localization.
    vertical_radius: the same in height or depth, such as "500 m", or a number in log pressure.
    time_radius: the same in time, such as "6 h".
    influence: by observed variable, the variables that it may update. Others may update all.
    taper: "gaspari_cohn", "gaussian", "boxcar", or a function of distance / radius.
    max_obs: each column takes at most so many nearest observations.
    """

    radius: lengths.Length | Mapping[str, lengths.Length] | xr.DataArray | None = AUTO
    vertical_radius: lengths.Length | None = None
    time_radius: lengths.Duration | None = None
    influence: Mapping[str, str | Sequence[str]] | None = None
    taper: Taper = "gaspari_cohn"
    max_obs: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_auto(self.radius):
            self._reach(Space())
        for option in self._scales():
            lengths.split(getattr(self, option), option, '"500 m" or "6 h"')
        if not isinstance(self.influence, Mapping | None):
            raise XdaError("influence goes by observed variable, as in {'q': ['q', 't']}.")
        check_taper(self.taper)
        if self.max_obs is not None:
            check_count(self.max_obs, "max_obs")

    @property
    def _is_local(self) -> bool:
        horizontal = self.radius is not None or self.max_obs is not None
        return horizontal or bool(self._scales() or self.influence)

    @cached_property
    def _may_update(self) -> dict[str, list[str]]:
        items = (self.influence or {}).items()
        return {
            key: [names] if isinstance(names, str) else list(names or ()) for key, names in items
        }

    def _named_variables(self) -> Mapping[str, Iterable[str]]:
        influenced = [name for key, names in self._may_update.items() for name in (key, *names)]
        radii = list(self.radius) if isinstance(self.radius, Mapping) else []
        return {**super()._named_variables(), "influence": influenced, "radius": radii}

    def _check_observed(self, names: Sequence[str]) -> None:
        radii = self.radius if isinstance(self.radius, Mapping) else names
        if lacking := [name for name in names if name not in radii]:
            raise XdaError(f"radius has no entry for the observed {listing(lacking)}. Add one.")

    def _fields(self) -> Mapping[str, FieldOption]:
        own = {"radius": self.radius} if isinstance(self.radius, xr.DataArray) else {}
        return {**super()._fields(), **own}

    def _scales(self) -> Sequence[str]:
        return [option for option in SEPARATIONS if getattr(self, option) is not None]

    def _check(self, count: int, space: Space) -> None:
        self._reach(space)

    def _reach(self, space: Space) -> float:
        """The largest radius."""
        if self.radius is None:
            return np.inf
        if isinstance(self.radius, xr.DataArray):
            return self._largest_in_field
        radii = list(self.radius.values()) if isinstance(self.radius, Mapping) else [self.radius]
        return max(lengths.horizontal(r, "radius", space.has_length_units) for r in radii or [0])

    @cached_property
    def _largest_in_field(self) -> float:
        assert isinstance(self.radius, xr.DataArray)
        if not 0 < float(self.radius.min()) <= float(self.radius.max()) < np.inf:
            raise XdaError("A field of radii must be positive and finite. Use NaN for no update.")
        scale = units.factor(text(self.radius.attrs, "units"), "km")
        return float(self.radius.max()) * (scale or 1.0)

    def _places(self, found: Innovations, space: Space) -> dict[str, Array]:
        """What the weights need to know of each observation, besides its position."""
        places = {key: found.extras[key] for key in self._scales()}
        if isinstance(self.radius, Mapping):
            radii = [self.radius.get(name, 1) for name in found.names]
            numbers = [lengths.horizontal(r, "radius", space.has_length_units) for r in radii]
            places["reach"] = np.array(numbers)[found.variable]
        if self.influence:
            places["variable"] = np.array(found.names)[found.variable]
        return places

    def _weights(
        self, distance: Floats, source: Mapping[str, Array], site: Mapping[str, Array], space: Space
    ) -> Floats:
        """The observations' places and the sites' broadcast against `distance`."""
        radius = source.get("reach", site.get("radius"))
        if radius is not None:
            weights = taper_weights(self.taper, np.fmin(distance / radius, 1.0), 1.0)
        elif self.radius is None:
            weights = (distance < np.inf).astype(np.float64)
        else:
            weights = taper_weights(self.taper, distance, self._reach(space))
        for key in (key for key in SEPARATIONS if key in source and key in site):
            weights *= separation_weights(self.taper, source[key], site[key])
        return weights

    def _relevant(self, evidence: Evidence, layer: Layer) -> Evidence:
        """Without the observations that cannot reach the layer."""
        wanted = np.ones(len(evidence.rank), bool)
        for key in (key for key in SEPARATIONS if key in layer.place):
            place = layer.place[key]
            # A range depends on the block, and must not decide which observations are the nearest.
            if np.isfinite(place).all() and (self.max_obs is None or place.size == 1):
                own = evidence.each[key]
                wanted &= ~((own <= place.min() - 1) | (own >= place.max() + 1))
        barred = [key for key, names in self._may_update.items() if layer.name not in names]
        if barred:
            wanted &= ~np.isin(evidence.each["variable"], barred)
        return evidence if wanted.all() else evidence.take(np.flatnonzero(wanted))
