"""The serial ensemble adjustment Kalman filter."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.covariance.localization import SEPARATIONS
from xda.errors import XdaError
from xda.kernels.ensemble import CompiledProblem, LocalProblem
from xda.kernels.search import Neighbours
from xda.kernels.serial import advance_observations, advance_rows
from xda.kernels.sweep import neighbourhoods
from xda.kernels.weights import Weights
from xda.methods.ensemble import EnsembleFilter
from xda.observations.table import Observations, label
from xda.state.fields import Needs


@dataclass(frozen=True, kw_only=True)
class EAKF(EnsembleFilter):
    """The serial ensemble adjustment Kalman filter (Anderson 2003; Anderson and Collins 2007).

    It takes one observation at a time, in the table's order. Each shifts and shrinks its own
    ensemble, and regresses that change onto the state and onto the observations still to come. The
    taper multiplies the regression.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> ds.xda.analyze(obs, xda.EAKF(radius=2)).t.mean("member").values.round(3)
    array([1.   , 0.208])
    """

    name: ClassVar[str] = "eakf"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_obs is not None:
            raise XdaError("eakf takes observations in turn, so it has no max_obs. Use letkf.")
        if self.obs_correlation is not None and self._is_local:
            raise XdaError(
                "eakf takes each observation on its own, at its own place, so under localization "
                "it cannot use obs_correlation. Use radius=None, or letkf."
            )

    @cached_property
    def _needs(self) -> Needs:
        needs = super()._needs
        return needs | Needs(sampled=["radius"] if "radius" in needs.fields else [])

    @property
    def _prepares_by_row(self) -> bool:
        return False

    def transform(self, S: Floats, d: Floats) -> Floats:
        # Without localization, every row of S follows from the transform so far.
        members, first, none = S.shape[1], np.zeros(1, np.int64), np.zeros(2, np.int64)
        T, z = np.eye(members), np.empty((1, members))
        for row, innovation in zip(S, d, strict=True):
            y = row @ T
            s, own = (y - y.mean())[None], np.array([innovation - y.mean()])
            advance_observations(first, none, first, own, s, own, z, first, z)
            T += (T @ s.T) * z
        return T

    def _for_columns(self, observations: Observations, S: Floats, d: Floats) -> Observations:
        table, S, d = super()._for_columns(observations, S, d), S.copy(), d.copy()
        Z, order, reach = (
            np.empty_like(S),
            np.argsort(table.row),
            self._localization._reach(table.space),
        )
        # Repeats of one report stay alike through all turns, so only the last need be updated.
        source = _last_alike(table, observations.ensemble)
        factor = observations.error[source] / observations.error
        link = np.column_stack([factor, d - factor * d[source]])
        last = np.unique(source)
        tree = table.only().take(last).tree
        for first in range(0, len(order), 128):
            # Turns follow the table, not the map, so each observation is a tile of its own.
            batch = order[first : first + 128, None].repeat(8, axis=1)
            for tiles, near in neighbourhoods(tree, table.points, batch, reach):
                turns, near = tiles[:, 0].copy(), replace(near, index=last[near.index])
                weights = self._onto_later(table, turns, near)
                advance_observations(turns, near.starts, near.index, weights, S, d, Z, source, link)
        return table.assign(in_turn=S, steps=Z)

    def _onto_later(self, table: Observations, turns: Integers, near: Neighbours) -> Floats:
        own, local = turns.repeat(np.diff(near.starts)), self._localization
        site = {key: table[key][near.index] for key in (*SEPARATIONS, "radius") if key in table}
        weights = local._weights(near.distance[:, 0], local._sources(table, own), site, table.space)
        allowed = np.array(
            [[name not in local._barred(target) for target in table.names] for name in table.names]
        )
        weights *= allowed[table.variable[own], table.variable[near.index]]
        return weights * (table.row[near.index] > table.row[own])

    def _problem(self, weights: Weights, observations: Observations) -> LocalProblem:
        own = observations.row, observations["in_turn"], observations["steps"]
        return self._posed(_SerialProblem, weights, observations, *own)


def _last_alike(table: Observations, ensemble: Floats) -> Integers:
    """For each row, the last in turn with the same variable, place and members."""
    places = (table[key] for key in (*SEPARATIONS, "radius") if key in table)
    labels = label(table.variable, *table.points.T, *places)
    if labels.max(initial=-1) + 1 < len(table):
        labels = label(labels, *ensemble.T)
    order = np.lexsort((table.row, labels))
    return order[np.bincount(labels).cumsum() - 1][labels]


@dataclass(frozen=True)
class _SerialProblem(CompiledProblem):
    rank: Integers
    in_turn: Floats  # each row of S as it was at its turn
    steps: Floats

    def increments(self, rows: Floats, wanted: Booleans, load: int) -> Floats:
        weights, out = self.weights, self.copy_of(rows)
        tile = np.arange(weights.tiles).repeat(np.diff(weights.starts))
        order = np.lexsort((self.rank[weights.observation], tile))
        in_order = weights.starts, weights.observation[order], weights.values(order)
        advance_rows(*in_order, self.in_turn, self.steps, out)
        out -= rows
        return out
