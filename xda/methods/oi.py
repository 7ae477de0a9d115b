"""Optimal interpolation."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.covariance.analytic import Covariance
from xda.covariance.observation_errors import ObservationErrors, error_correlation
from xda.covariance.spreading import Estimate, spread
from xda.errors import XdaError
from xda.kernels import gains
from xda.kernels.dense import NOT_POSITIVE, check_dense, cholesky, solve_factored
from xda.kernels.products import weighted_sums
from xda.kernels.search import Neighbours
from xda.kernels.weights import Weights
from xda.methods.dual import DualMethod
from xda.observations.table import Observations
from xda.options import check_count
from xda.state.block import Block
from xda.state.space import StateSpace

_MOST_LOCAL = 2000


@dataclass(frozen=True, kw_only=True)
class OI(DualMethod):
    """Optimal interpolation (Gandin 1963).

    The increment is B Hᵀ (H B Hᵀ + R)⁻¹ (y − H x). Operators are linearized once, at the mean.

    Parameters
    ----------
    max_obs : int or None
        Each point takes so many nearest observations. None takes all, which gives the exact best
        linear unbiased estimate. So does any B that is not one analytic covariance.

    Examples
    --------
    With equal errors the field goes halfway, and one length scale off by exp(−1/2) of that.

    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": ("x", [0.0, 0.0])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> ds.xda.analyze(obs, xda.OI(length_scale=1, background_error=1)).t.values.round(3)
    array([1.   , 0.607])
    """

    name: ClassVar[str] = "oi"

    max_obs: int | None = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_obs is not None:
            check_count(self.max_obs, "max_obs")
        if (
            "max_obs" in self._chosen()
            and self.max_obs
            and not isinstance(self._covariance, Covariance)
        ):
            raise XdaError(
                "Only an analytic covariance says which observations are the nearest. Leave "
                "max_obs out."
            )

    def _takes_all(self, count: int) -> bool:
        return (
            self.max_obs is None
            or count <= self.max_obs
            or not isinstance(self._covariance, Covariance)
        )

    def _check(self, count: int, background: StateSpace) -> None:
        super()._check(count, background)
        if self._takes_all(count):
            advice = 'Use method="3dvar", which gives the same by iteration, or max_obs=50 or so.'
            check_dense(count, f"oi with max_obs={self.max_obs}", advice)
        elif self.max_obs and self.max_obs > _MOST_LOCAL:
            raise XdaError(
                f"max_obs={self.max_obs} would factorize a matrix of that size at every point; the "
                f"limit is {_MOST_LOCAL}. Use fewer, or max_obs=None for one solve of all."
            )

    def _prepare(self, observations: Observations) -> Observations:
        if self._takes_all(len(observations)):
            table, R = self._posed(observations)
            table = table.sharing(negligible=-1.0, reach=np.inf)  # no correlation is cut
            table, D = self._detrended(table)
            return self._solved(table, R, self._solve(table, R, D, direct=True))
        table, D = self._detrended(self._covariance._prepare(observations))
        kept = table.only("G", "reads", "heights", "error", "error_group").sharing(
            local_operator=None
        )
        return kept.assign(innovations=D, noise=table.error**2)

    def _select(self, observations: Observations, points: Floats) -> Observations:
        # Along further axes, or for another variable, the nearest may lie at any distance.
        if "weights" in observations or observations["heights"].size or self.operators:
            return observations
        return observations.around(points, np.inf, self.max_obs)

    def _add_increments(self, block: Block, observations: Observations) -> None:
        if "innovations" not in observations or (B := self._analytic) is None:
            return super()._add_increments(block, observations)
        self._state_errors(block)
        if len(observations):
            spread(B, block, observations, partial(self._nearest, B), np.inf, self.max_obs)

    def _nearest(self, B: Covariance, near: Neighbours, table: Observations) -> Estimate:
        """Each column's gain (H B Hᵀ + R)⁻¹ H B, from its own observations."""
        gain = np.array(B._correlate(near.distance, table.space))
        if self.obs_correlation is not None or table["G"].shape[1] > 1:
            explained, dfs = self._gains_singly(B, near, table, gain)
        else:
            users = gains.users_of(near)
            among = B._correlate(gains.pair_distances(near, users, *B._points(table)), table.space)
            problem = among, table["own_G"], table["noise"], bool(table.shared.get("diagnosed"))
            explained, dfs = gains.solve_gains(near, users, *problem, gain)
        if not np.isfinite(explained).all():
            raise XdaError(NOT_POSITIVE)
        return weighted_sums(Weights.of(near, gain), table["innovations"]), explained, dfs

    def _gains_singly(
        self, B: Covariance, near: Neighbours, table: Observations, gain: Floats
    ) -> Floats:
        """The same for any R and H, by column. It replaces the correlations in `gain`."""
        R, HBH = (
            ObservationErrors(table.error, error_correlation(self.obs_correlation, table)),
            B._entries(table),
        )
        figures = np.zeros((2, near.tiles, gain.shape[1]))
        for tile, lane in np.ndindex(figures.shape[1:]):
            own = np.arange(*near.starts[tile : tile + 2])
            own = own[near.distance[own, lane] < np.inf]
            index = near.index[own]
            c, signal = gain[own, lane] * table["own_G"][index], HBH(index, index)
            factor = cholesky(len(index), (signal + R.entries(index, index)).__getitem__)
            solved = solve_factored(factor, np.column_stack([c, signal]))
            gain[own, lane], figures[:, tile, lane] = (
                solved[:, 0],
                (c @ solved[:, 0], np.trace(solved[:, 1:])),
            )
        return figures
