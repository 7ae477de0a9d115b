"""Analyses that solve once among all observations, and spread that solution over the grid.

increment of a variable = its background error × Σ correlation × α, with α = G (H B Hᵀ + R)⁻¹ d
in the symbols of `xda.covariance.linearization`.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xda.arrays import Floats, Integers
from xda.covariance import factorization
from xda.covariance.analytic import AnalyticCovariance
from xda.covariance.linearization import sensitivities
from xda.covariance.observation_errors import ObservationErrors, observation_errors
from xda.covariance.solver import Solution, degrees_of_freedom
from xda.grids.space import Space
from xda.kernels.products import weighted_sums
from xda.kernels.search import Neighbours
from xda.kernels.sweep import neighbourhoods, sweep
from xda.kernels.tiles import grid_tiles
from xda.methods.analytic import AnalyticMethod, with_all_axes
from xda.methods.block import Block, Evidence, Layer
from xda.observations.innovations import Innovations
from xda.observations.pointwise import PointOperators

# Per unit of background error (tile, member, lane), the share of variance explained, and the DFS.
Estimate = tuple[Floats, Floats | float, Floats | float]


@dataclass(frozen=True, kw_only=True)
class DualMethod(AnalyticMethod):
    def _posed(
        self, found: Innovations, evidence: Evidence, space: Space
    ) -> tuple[Innovations, Evidence, Floats, AnalyticCovariance, ObservationErrors]:
        """Both in their final order, with G, B and R."""
        found, evidence = self._placed(found, evidence, space)
        G, evidence = self._linearized(found, evidence, space)
        R = observation_errors(self.obs_correlation, found, space)
        return found, evidence, G, self._covariance(evidence, space), R

    def _linearized(
        self, found: Innovations, evidence: Evidence, space: Space
    ) -> tuple[Floats, Evidence]:
        """G at the background's mean, and the evidence with the variables that it is for."""
        operators = PointOperators(self.operators or {}, found)
        if operators.variables:
            G = sensitivities(operators.about(None), np.zeros(operators.shape))
            names, seen = operators.variables, operators.seen
        else:
            codes = np.unique(found.variable)
            names, seen = [found.names[code] for code in codes], found.variable[:, None] == codes
            G = seen * found.extras["background_error"][:, None]
        shared = {"variables": np.array(names), "axes": self._axes_in_use(evidence, seen, space)}
        return G, replace(evidence, shared=shared)

    def _solved(
        self,
        evidence: Evidence,
        G: Floats,
        solution: Solution,
        errors: ObservationErrors,
        reach: float,
    ) -> Evidence:
        """With "control", α (observation, variable, member), and what a diagnosis needs."""
        each = {**evidence.each, "control": G[:, :, None] * solution.weights[:, None], "G": G}
        shared = {**evidence.shared, "reach": np.array(reach)}
        if evidence.diagnosed and solution.factor is not None:
            freedom = degrees_of_freedom(solution.factor, errors)
            shared |= {"factor": solution.factor, "dfs": np.array(freedom)}
        return replace(evidence, each=each, shared=shared)

    def _select(self, evidence: Evidence, points: Floats, space: Space) -> Evidence:
        if "factor" in evidence.shared:
            return evidence
        return evidence.around(points, float(evidence.shared["reach"]))

    def _update(self, block: Block, evidence: Evidence) -> None:
        for each in block.fields:
            if each.diagnosis is not None and self._knows_error(evidence):
                each.diagnosis.error[:] = each.extras["background_error"]
        self._add_analytic(block, evidence)

    def _knows_error(self, evidence: Evidence) -> bool:
        """An iterative solve does not give the analysis error."""
        return "factor" in evidence.shared or "control" not in evidence.each

    def _add_analytic(self, block: Block, evidence: Evidence) -> None:
        if len(evidence.rank):
            whole = with_all_axes(evidence)
            for number, layer, points in self._layers(block, evidence):
                tables = {
                    key: np.ascontiguousarray(whole.each[key][:, number])
                    for key in ("control", "G")
                    if key in whole.each
                }
                work = partial(self._add_to, layer, points, whole, tables, block.space)
                sweep(
                    grid_tiles(points, block.shape, 8),
                    layer.rows * block.members,
                    block.threads,
                    work,
                )

    def _most_nearest(self) -> int | None:
        return None

    def _add_to(
        self,
        layer: Layer,
        points: Floats,
        evidence: Evidence,
        tables: dict[str, Floats],
        space: Space,
        batch: Integers,
    ) -> None:
        limits = float(evidence.shared["reach"]), self._most_nearest()
        for tiles, near in neighbourhoods(evidence.tree, points, batch, *limits):
            increment, explained, freedom = self._estimate(near, evidence, tables, space)
            sigma = np.nan_to_num(layer.extra("background_error", tiles))
            layer.add(tiles, np.ascontiguousarray(sigma * increment[:, None]))
            if layer.diagnosed:
                layer.record(tiles, near.counts(), freedom)
                _reduce_error(layer, tiles, np.broadcast_to(explained, tiles.shape))

    def _estimate(
        self, near: Neighbours, evidence: Evidence, tables: dict[str, Floats], space: Space
    ) -> Estimate:
        correlation = self._correlate(near.distance, space)
        increment = weighted_sums(near, correlation, tables["control"])
        if "factor" not in evidence.shared:
            return increment, np.nan, evidence.shared.get("dfs", np.nan)
        covariance = np.zeros((len(evidence.rank), near.tiles, 8))
        tile = np.arange(near.tiles).repeat(np.diff(near.starts))
        covariance[near.index, tile] = correlation * tables["G"][near.index, None]
        return increment, _explained(evidence.shared["factor"], covariance), evidence.shared["dfs"]


def _explained(factor: Floats, covariance: Floats) -> Floats:
    """cᵀ (H B Hᵀ + R)⁻¹ c for each c of (observation, tile, lane)."""
    whitened = factorization.whiten(factor, covariance.reshape(len(factor), -1))
    return (whitened**2).sum(axis=0).reshape(covariance.shape[1:])  # type: ignore[no-any-return]


def _reduce_error(layer: Layer, tiles: Integers, explained: Floats) -> None:
    remaining = np.sqrt(np.maximum(1 - explained[tiles >= 0], 0))
    for each, rows in layer.parts:
        assert each.diagnosis is not None
        each.diagnosis.error[rows[:, None], tiles[tiles >= 0]] *= remaining
