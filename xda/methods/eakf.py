"""The serial ensemble adjustment Kalman filter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.dense import exact_transform, one_blas_thread
from xda.kernels.ensemble import LocalProblem
from xda.kernels.search import Neighbours
from xda.kernels.serial import advance_observations, advance_rows
from xda.kernels.sweep import neighbourhoods
from xda.methods.block import Evidence
from xda.methods.localization import SEPARATIONS
from xda.methods.localized import LocalizedMethod
from xda.observations.innovations import Innovations


@dataclass(frozen=True, kw_only=True)
class EAKF(LocalizedMethod):
    """One observation at a time, in the table's order (Anderson 2003; Anderson and Collins 2007).

    Each shifts and shrinks its own ensemble, and regresses that change onto the state and onto the
    observations still to come. The taper multiplies the regression.
    """

    name: ClassVar[str] = "eakf"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_obs is not None:
            raise XdaError("eakf takes observations in turn, so it has no max_obs. Use letkf.")

    @property
    def _allows_float32(self) -> bool:
        return False

    def _fields_at_observations(self) -> Sequence[str]:
        return ["radius"] if "radius" in self._fields() else []

    def _transform(self, S: Floats, D: Floats, rank: Integers) -> tuple[Floats, float]:
        """Without localization, every row of S follows from the transform so far."""
        members, first, none = S.shape[1], np.zeros(1, np.int64), np.zeros(2, np.int64)
        T, z = np.eye(members), np.empty((1, members))
        with one_blas_thread():
            for j in np.argsort(rank):
                y = S[j] @ T
                s, d = (y - y.mean())[None], np.array([D[j] - y.mean()])
                advance_observations(first, none, first, d, s, d, z)
                T += (T @ s.T) * z
        return T - np.eye(members), exact_transform(S, D)[1]

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        evidence = super()._prepare(found, evidence, space)
        if not self._is_local:
            return evidence
        S, d = evidence.each["anomalies"].copy(), evidence.each["innovation"].copy()
        Z, order = np.empty_like(S), np.argsort(found.row)
        for first in range(0, len(order), 128):
            # Turns follow the table, not the map, so each observation is a tile of its own.
            batch = order[first : first + 128, None].repeat(8, axis=1)
            for tiles, near in neighbourhoods(
                evidence.tree, found.points, batch, self._reach(space)
            ):
                turns = tiles[:, 0].copy()
                weights = self._onto_later(found, evidence, turns, near, space)
                advance_observations(turns, near.starts, near.index, weights, S, d, Z)
        return replace(evidence, each={**evidence.each, "in turn": S, "steps": Z})

    def _onto_later(
        self,
        found: Innovations,
        evidence: Evidence,
        turns: Integers,
        near: Neighbours,
        space: Space,
    ) -> Floats:
        own, each = turns.repeat(np.diff(near.starts)), evidence.each
        source = {key: each[key][own] for key in (*SEPARATIONS, "reach") if key in each}
        site = {key: values[near.index] for key, values in found.extras.items()}
        weights = self._weights(near.distance[:, 0], source, site, space)
        allowed = [
            [target in self._may_update.get(name, found.names) for target in found.names]
            for name in found.names
        ]
        weights *= np.array(allowed)[found.variable[own], found.variable[near.index]]
        return weights * (found.row[near.index] > found.row[own])

    def _problem(self, near: Neighbours, weights: Floats, evidence: Evidence) -> LocalProblem:
        inputs, each = super()._problem(near, weights, evidence).inputs(), evidence.each
        return _SerialProblem(
            **inputs, rank=evidence.rank, in_turn=each["in turn"], steps=each["steps"]
        )


@dataclass(frozen=True)
class _SerialProblem(LocalProblem):
    rank: Integers
    in_turn: Floats  # each row of S as it was at its turn
    steps: Floats

    def increments(self, rows: Floats, wanted: Booleans, load: int) -> Floats:
        near, out = self.near, self.copy_of(rows)
        tile = np.arange(near.tiles).repeat(np.diff(near.starts))
        order = np.lexsort((self.rank[near.index], tile))
        advance_rows(
            near.starts, near.index[order], self.weights[order], self.in_turn, self.steps, out
        )
        out -= rows
        return out
