"""A weighted sum of a localized ensemble covariance and an analytic one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Floats, Integers
from xda.covariance.analytic import negligible_correlation
from xda.covariance.observation_errors import observation_errors
from xda.covariance.solver import solve_innovations
from xda.covariance.tapers import Taper, check_taper, taper_weights
from xda.grids.space import Space
from xda.kernels.distance import distances
from xda.kernels.products import project
from xda.kernels.tiles import grid_tiles
from xda.methods.block import Block, Evidence, Field, Layer
from xda.methods.dual import DualMethod
from xda.methods.options import AUTO, check_number, is_auto
from xda.methods.sweep import neighbourhoods, sweep
from xda.observations.innovations import Innovations


@dataclass(frozen=True, kw_only=True)
class Hybrid(DualMethod):
    """B = w (taper ∘ ensemble covariance) + (1 − w) D^½ C D^½ (Hamill and Snyder 2000).

    The mean gets this gain, and the anomalies half of it (Sakov and Oke 2008). Variables that are
    not observed move through the ensemble's part alone.

    ensemble_weight: w, from 0 to 1.
    radius: where the taper reaches zero. "auto" estimates it, and None means no localization.
    taper: "gaspari_cohn", "gaussian", "boxcar", or a function of distance / radius.
    inflation: multiplies the ensemble's anomalies.
    ensemble: static members for a single background, on its grid. Their mean does not matter.
    """

    name: ClassVar[str] = "hybrid"
    _iterative: ClassVar[bool] = True
    _ensemble: ClassVar[bool] = True

    ensemble_weight: float | str = AUTO
    radius: lengths.Length | None = AUTO
    taper: Taper = "gaspari_cohn"
    inflation: float = 1.0
    ensemble: xr.Dataset | xr.DataArray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_auto(self.ensemble_weight):
            check_number(self.ensemble_weight, "ensemble_weight", most=1)
        if not is_auto(self.radius):
            self._radius(Space())
        check_taper(self.taper)
        check_number(self.inflation, "inflation", "the factor on anomalies")

    def _static_ensemble(self) -> xr.Dataset | xr.DataArray | None:
        return self.ensemble

    def _check(self, count: int, space: Space) -> None:
        super()._check(count, space)
        self._radius(space)

    def _radius(self, space: Space) -> float:
        if self.radius is None:
            return np.inf
        return lengths.horizontal(self.radius, "radius", space.has_length_units)

    def _tapered(self, distance: Floats, space: Space) -> Floats:
        if self.radius is None:
            return np.ones(distance.shape)
        return taper_weights(self.taper, distance, self._radius(space))

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        found, evidence = self._placed(found, evidence, space)
        G, evidence = self._linearized(found, evidence, space)
        B, R = (
            self._covariance(evidence, space),
            observation_errors(self.obs_correlation, found, space),
        )
        weight, Y = float(self.ensemble_weight), _centred(found.ensemble)
        share = weight / (Y.shape[1] - 1)

        def entries(i: Integers, j: Integers) -> Floats:
            apart = distances(found.points[i], found.points[j], space.wrap)
            own = share * self._tapered(apart, space) * (Y[i] @ Y[j].T)
            return own + (1 - weight) * B.entries(G, i, j) if weight < 1 else own  # type: ignore[no-any-return]

        variance = share * np.sum(Y**2, axis=1) + (1 - weight) * np.sum(G**2, axis=1)
        reach = B.reach(negligible_correlation(variance, R)) if weight < 1 else 0.0
        farthest = max(reach, self._radius(space) if weight else 0.0)
        D = found.departure[:, None] - _centred(found.background) / 2
        solution = solve_innovations(entries, R, D, found.points, space.wrap, farthest)
        evidence = self._solved(evidence, (1 - weight) * G, solution, R, reach)
        each = {**evidence.each, "anomalies": share * Y, "weights": solution.weights}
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
        (source,), (target,) = lent.layers(), state.layers()

        def work(batch: Integers) -> None:
            if len(evidence.rank) and self.ensemble_weight:
                self._add_ensemble(source, target, block, evidence, batch)
            elif not block.static:
                target.add(batch, source.anomalies(batch, np.float64) * (self.inflation - 1))

        if self.ensemble_weight or self.inflation != 1:
            tiles = grid_tiles(block.points, block.shape, 8)
            sweep(tiles, source.rows * block.members, block.threads, work)
        if float(self.ensemble_weight) < 1:
            self._add_analytic(state, evidence)

    def _add_ensemble(
        self, source: Layer, target: Layer, block: Block, evidence: Evidence, batch: Integers
    ) -> None:
        tables, reach = (
            (evidence.each["weights"], evidence.each["anomalies"]),
            self._radius(block.space),
        )
        for tiles, near in neighbourhoods(evidence.tree, block.points, batch, reach):
            anomalies = source.anomalies(tiles, np.float64)
            change = project(near, self._tapered(near.distance, block.space), *tables, anomalies)
            change *= self.inflation
            if not block.static:
                change += anomalies * (self.inflation - 1)
            target.add(tiles, change)
            if target.diagnosed:
                target.record(tiles, near.counts(), evidence.shared.get("dfs", np.nan))


def _centred(members: Floats) -> Floats:
    """Differences from one member make equal members' anomalies exactly zero."""
    differences = members - members[:, :1]
    return differences - differences.mean(axis=1, keepdims=True)  # type: ignore[no-any-return]


def _members(fields: Sequence[Field], which: slice) -> list[Field]:
    return [replace(each, values=each.values[which]) for each in fields]
