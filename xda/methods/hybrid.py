"""A weighted sum of a localized ensemble covariance and an analytic one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Floats, Integers
from xda.covariance.analytic import negligible_correlation
from xda.covariance.inflation import relax
from xda.covariance.solver import solve_innovations
from xda.covariance.tapers import Taper, check_taper, separation_weights, taper_weights
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.distance import distances
from xda.kernels.products import project
from xda.kernels.sweep import neighbourhoods, sweep
from xda.kernels.tiles import grid_tiles
from xda.methods.block import Block, Evidence, Field, Layer
from xda.methods.dual import DualMethod
from xda.methods.localization import SEPARATIONS
from xda.observations.innovations import Innovations
from xda.options import AUTO, check_number, is_adaptive, is_auto


@dataclass(frozen=True, kw_only=True)
class Hybrid(DualMethod):
    """B = w (taper ∘ ensemble covariance) + (1 − w) D^½ C D^½ (Hamill and Snyder 2000).

    The mean gets this gain, and the anomalies half of it (Sakov and Oke 2008). Variables that are
    not observed move through the ensemble's part alone.

    ensemble_weight: w, from 0 to 1.
    radius: where the taper reaches zero. "auto" estimates it, and None means no localization.
    vertical_radius: the same in height or depth, such as "500 m", or a number in log pressure.
    time_radius: the same in time, such as "6 h".
    taper: "gaspari_cohn", "gaussian", "boxcar", or a function of distance / radius.
    inflation: multiplies the ensemble's anomalies; "adaptive" estimates it from the innovations.
    rtpp: how far, from 0 to 1, the analysis anomalies are relaxed to the background's.
    rtps: how far, from 0 to 1, the analysis spread is relaxed to the background's.
    ensemble: static members for a single background, on its grid. Their mean does not matter.
    """

    name: ClassVar[str] = "hybrid"
    _iterative: ClassVar[bool] = True
    _ensemble: ClassVar[bool] = True

    ensemble_weight: float | str = AUTO
    radius: lengths.Length | None = AUTO
    vertical_radius: lengths.Length | None = None
    time_radius: lengths.Duration | None = None
    taper: Taper = "gaspari_cohn"
    inflation: float | str = 1.0
    rtpp: float = 0.0
    rtps: float = 0.0
    ensemble: xr.Dataset | xr.DataArray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_auto(self.ensemble_weight):
            check_number(self.ensemble_weight, "ensemble_weight", most=1)
        if not is_auto(self.radius):
            self._radius(Space())
        check_taper(self.taper)
        if not is_adaptive(self.inflation):
            check_number(self.inflation, "inflation", "the factor on anomalies")
        check_number(self.rtpp, "rtpp", most=1)
        check_number(self.rtps, "rtps", most=1)
        if self.ensemble is not None and (self.rtpp or self.rtps):
            raise XdaError("A static ensemble is not updated, so leave out rtpp and rtps.")

    @property
    def _further_radii(self) -> list[str]:
        return [option for option in SEPARATIONS if getattr(self, option) is not None]

    def _scales(self) -> Sequence[str]:
        return [*super()._scales(), *self._further_radii]

    def _static_ensemble(self) -> xr.Dataset | xr.DataArray | None:
        return self.ensemble

    def _check(self, count: int, space: Space) -> None:
        super()._check(count, space)
        self._radius(space)

    def _radius(self, space: Space) -> float:
        if self.radius is None:
            return np.inf
        return lengths.horizontal(self.radius, "radius", space.has_length_units)

    def _tapered(
        self,
        distance: Floats,
        source: Mapping[str, Floats],
        site: Mapping[str, Floats],
        space: Space,
    ) -> Floats:
        """The places along the further radii broadcast against `distance`."""
        weights: Floats = np.ones(distance.shape)
        if self.radius is not None:
            weights = taper_weights(self.taper, distance, self._radius(space))
        for key in site:
            weights *= separation_weights(self.taper, source[key], site[key])
        return weights

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        found, evidence, G, B, R = self._posed(found, evidence, space)
        weight, Y = float(self.ensemble_weight), _centred(found.ensemble)
        share = weight / (Y.shape[1] - 1)
        places = {key: found.extras[key] for key in self._further_radii}

        def entries(i: Integers, j: Integers) -> Floats:
            apart = distances(found.points[i], found.points[j], space.wrap)
            source = {key: place[j] for key, place in places.items()}
            site = {key: place[i, None] for key, place in places.items()}
            own = share * self._tapered(apart, source, site, space) * (Y[i] @ Y[j].T)
            return own + (1 - weight) * B.entries(G, i, j) if weight < 1 else own  # type: ignore[no-any-return]

        variance = share * np.sum(Y**2, axis=1) + (1 - weight) * np.sum(G**2, axis=1)
        reach = B.reach(negligible_correlation(variance, R)) if weight < 1 else 0.0
        farthest = max(reach, self._radius(space) if weight else 0.0)
        D = found.departure[:, None] - _centred(found.background) / 2
        solution = solve_innovations(entries, R, D, found.points, space.wrap, farthest)
        evidence = self._solved(evidence, (1 - weight) * G, solution, R, reach)
        each = {**evidence.each, **places, "anomalies": share * Y, "weights": solution.weights}
        shared = {key: value for key, value in evidence.shared.items() if key != "factor"}
        return replace(
            evidence,
            each=each,
            shared={**shared, **solution.report, "farthest": np.array(farthest)},
        )

    def _select(self, evidence: Evidence, points: Floats, space: Space) -> Evidence:
        return evidence.around(points, float(evidence.shared["farthest"]))

    def _update(self, block: Block, evidence: Evidence) -> None:
        own = slice(block.members - block.static)
        state = replace(block, fields=_members(block.fields, own), static=0)
        lent = replace(block, fields=_members(block.fields, slice(-block.static, None)))
        relaxes, tiles = self.rtpp or self.rtps, grid_tiles(block.points, block.shape, 8)
        before = [replace(each, values=each.values.copy()) for each in block.fields if relaxes]

        def over_tiles(layer: Layer, work: Callable[[Integers], None]) -> None:
            sweep(tiles, layer.rows * block.members, block.threads, work)

        pairs = zip(
            lent.layers(self._further_radii), state.layers(self._further_radii), strict=True
        )
        for source, target in pairs if self.ensemble_weight or self.inflation != 1 else ():
            over_tiles(source, partial(self._add_ensemble, source, target, block, evidence))
        if float(self.ensemble_weight) < 1:
            self._add_analytic(state, evidence)
        if relaxes:
            (prior,), (posterior,) = replace(block, fields=before).layers(), block.layers()
            over_tiles(prior, partial(self._relax, prior, posterior))

    def _add_ensemble(
        self, source: Layer, target: Layer, block: Block, evidence: Evidence, batch: Integers
    ) -> None:
        inflation, each = float(self.inflation), evidence.each
        if not (len(evidence.rank) and self.ensemble_weight):
            if not block.static:
                target.add(batch, source.anomalies(batch, np.float64) * (inflation - 1))
            return
        reach = self._radius(block.space)
        for tiles, near in neighbourhoods(evidence.tree, block.points, batch, reach):
            places = {key: each[key][near.index, None] for key in source.place}
            weights = self._tapered(near.distance, places, source.sites(tiles, near), block.space)
            anomalies = source.anomalies(tiles, np.float64)
            change = project(near, weights, each["weights"], each["anomalies"], anomalies)
            change *= inflation
            if not block.static:
                change += anomalies * (inflation - 1)
            target.add(tiles, change)
            if target.diagnosed:
                target.record(tiles, near.counts(), evidence.shared.get("dfs", np.nan))

    def _relax(self, prior: Layer, posterior: Layer, tiles: Integers) -> None:
        anomalies = prior.anomalies(tiles, np.float64) * float(self.inflation)
        change = posterior.anomalies(tiles, np.float64) - anomalies
        relaxed = change.copy()
        relax(anomalies, relaxed, self.rtpp, self.rtps)
        posterior.add(tiles, relaxed - change)


def _centred(members: Floats) -> Floats:
    """Differences from one member make equal members' anomalies exactly zero."""
    differences = members - members[:, :1]
    return differences - differences.mean(axis=1, keepdims=True)  # type: ignore[no-any-return]


def _members(fields: Sequence[Field], which: slice) -> list[Field]:
    return [replace(each, values=each.values[which]) for each in fields]
