"""What ensemble filters share: a transform of the members, for the whole state or for each column.

The symbols are those of `xda.kernels.ensemble`.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xda.arrays import Array, Floats, Integers
from xda.covariance.base import BackgroundCovariance
from xda.covariance.ensemble import EnsembleCovariance
from xda.covariance.observation_errors import (
    ObservationErrors,
    correlation_factor,
    error_correlation,
)
from xda.errors import XdaError
from xda.kernels.dense import (
    MANY_MEMBERS,
    check_dense,
    check_members,
    ensemble_dfs,
    one_blas_thread,
    solve_lower,
)
from xda.kernels.ensemble import LocalProblem
from xda.kernels.lanes import lane_count
from xda.kernels.members import centred
from xda.kernels.sweep import sweep
from xda.kernels.tiles import grid_tiles, scattered_tiles
from xda.kernels.weights import Weights
from xda.methods.families import AnalysisMethod, Inflated, Localized, Weighted
from xda.methods.stride import Transforms, coarse_transforms
from xda.observations.table import Observations
from xda.options import check_count
from xda.state.block import Block, Layer, Stack

_MOST_FACTORS = 2_000_000  # of a stack's layers at one time; more would need fresh memory each time
TABLES = ("anomalies", "strength", "innovation", "targets")


def solver_tables(S: Floats, D: Floats) -> dict[str, Array]:
    """What a `LocalProblem` needs of each observation."""
    S, D = np.ascontiguousarray(S), np.ascontiguousarray(D)
    tables = {"anomalies": S, "strength": np.einsum("om,om->o", S, S), "innovation": D}
    if D.ndim == 2:  # the solver needs the innovations' size, to know when to stop
        tables |= {"innovation": np.abs(D).max(axis=1), "targets": D}
    return tables


@dataclass(frozen=True, kw_only=True)
class EnsembleMethod(Inflated, Weighted, AnalysisMethod):
    """With localization, the taper multiplies 1 / error² and each column has its own transform."""

    _reasons: ClassVar[Mapping[str, str]] = {
        "covariance": 'its covariance is that of the members. To mix in a stated one, use "hybrid".'
    }
    _is_linear: ClassVar[bool] = True  # whether one transform serves all rows of a column

    @property
    def _covariance(self) -> BackgroundCovariance:
        return EnsembleCovariance(None, self._localization)

    @property
    def _is_local(self) -> bool:
        return self._localization._is_local

    @property
    def _prepares_by_row(self) -> bool:
        return self._is_local and not self._solves_at_once and self.obs_correlation is None

    @property
    def _is_compiled(self) -> bool:
        """Whether the kernels give the columns' transforms, in place of `_transform`."""
        return False

    @abstractmethod
    def _transform(self, S: Floats, d: Floats) -> Floats:
        """T, such that the analysis is the mean plus the anomalies times T."""

    def _dfs(self, S: Floats, d: Floats) -> float:
        return ensemble_dfs(S)

    # In observation space

    def _innovations(self, observations: Observations) -> Floats:
        """One for each observation, or one for each member too."""
        return observations.departure

    def _scaled(self, observations: Observations) -> tuple[Floats, Floats]:
        """S and d, as if the errors were independent."""
        scale = 1 / (observations.error * np.sqrt(observations.ensemble.shape[1] - 1))
        S = centred(observations.ensemble)
        S *= scale[:, None]
        return S, (self._innovations(observations).T * scale).T

    def _prepare(self, observations: Observations) -> Observations:
        S, d = self._scaled(observations)
        if self._is_local:
            return self._for_columns(observations, S, d)
        R, order = (
            ObservationErrors.of(self.obs_correlation, observations).unit,
            np.argsort(observations.row),
        )
        S, d = R.whiten(S)[order], R.whiten(d)[order]
        figures = len(S), self._dfs(S, d) if observations.shared.get("diagnosed") else np.nan
        return Observations.none(observations.space).sharing(
            change=self._change(S, d), figures=figures
        )

    def _for_columns(self, observations: Observations, S: Floats, d: Floats) -> Observations:
        placed = self._localization._placed(observations, self._solves_at_once)
        return placed.only(*self._localization._columns, "radius", "error_group").assign(
            **solver_tables(S, d)
        )

    def _change(self, S: Floats, d: Floats) -> Floats:
        """G such that x G is the increment."""
        check_members(members := S.shape[1], f"This analysis by {self.name}")
        with one_blas_thread():
            T = np.asarray(self._transform(S, d), dtype=np.float64)
        if T.shape != (members, members) or not np.isfinite(T).all():
            raise XdaError(
                f"The transform of {self.name} must be a finite array of {members} × {members}, "
                f"one row and column for each member; got the shape {T.shape}."
            )
        return T - np.eye(members)

    # In each block

    def _select(self, observations: Observations, points: Floats) -> Observations:
        return super()._select(observations, points) if self._is_local else observations

    def _update(self, block: Block, observations: Observations) -> None:
        if "change" in observations.shared:
            self._update_alike(block, **observations.shared)
        if not len(observations):
            return
        stack = block.lattice is None and not self._by_transform(block)
        for layer, near in self._localization._layers(block, observations, stack):
            update = self._update_layer if block.lattice is None else self._update_by_stride
            update(block, layer, near)

    def _update_alike(self, block: Block, change: Floats, figures: tuple[int, float]) -> None:
        (layer,) = block.layers()
        shared = np.ascontiguousarray(change)[None]

        def work(tiles: Integers) -> None:
            self._add_transformed(layer, tiles, shared)
            if layer.diagnosed:
                layer.record(tiles, np.array(figures[0]), figures[1])

        tiles = grid_tiles(block.points, block.shape, lane_count(np.float64))
        sweep(tiles, min(layer.rows, len(change)) * len(change), block.threads, work)

    def _add_transformed(self, layer: Layer, tiles: Integers, transforms: Floats) -> None:
        layer.transform(tiles, transforms)

    def _add_increments(self, layer: Layer, tiles: Integers, increments: Floats) -> None:
        layer.add(tiles, increments)

    def _problem(self, weights: Weights, observations: Observations) -> LocalProblem:
        return self._posed(LocalProblem, weights, observations)

    def _posed[Posed: LocalProblem](
        self, kind: type[Posed], weights: Weights, observations: Observations, *own: Any
    ) -> Posed:
        S, strength, innovation = (observations[key] for key in TABLES[:3])
        tables = S, strength, innovation, observations.columns.get("targets")
        return kind(weights, *tables, partial(self._column, observations), self._change, *own)

    def _column(
        self, observations: Observations, index: Integers, weights: Floats
    ) -> tuple[Floats, Floats]:
        """S and d of one column, in the table's order. Correlated errors get ρ^½ R_near⁻¹ ρ^½."""
        order = np.argsort(observations.row[index])
        index, root = index[order], np.sqrt(weights[order])
        d = observations.columns.get("targets", observations["innovation"])
        S, d = observations["anomalies"][index] * root[:, None], (d[index].T * root).T
        if (correlation := error_correlation(self.obs_correlation, observations)) is None:
            return S, d
        check_dense(
            len(index),
            f"With obs_correlation, a column of {self.name}",
            "Shorten the radius, or give max_obs.",
        )
        L = correlation_factor(correlation, index)
        return solve_lower(L, S), solve_lower(L, d)

    def _load(self, block: Block) -> int:
        """The rows that a layer would have if the block held whole columns of everything."""
        rows, variables, times = block.workload.rows, block.workload.variables, block.workload.times
        local = self._localization
        rows = variables * times if "vertical_radius" in local._separations else rows
        rows //= times if "time_radius" in local._separations else 1
        return max(rows // variables if local._may_update else rows, 1) if self._is_linear else 1

    def _precision(self, block: Block) -> DTypeLike:
        """Only the kernels know when float32 is not enough."""
        return block.workload.dtype if self._is_compiled else np.float64

    def _by_transform(self, block: Block) -> bool:
        """Whether a column has so many rows that solving for unit rows in their place pays."""
        members = block.ensemble.members
        return self._load(block) > 1.1 * members and members <= MANY_MEMBERS

    def _update_layer(self, block: Block, layer: Layer, observations: Observations) -> None:
        load, members = self._load(block), block.ensemble.members
        by_transform = self._by_transform(block)

        def update(own: Layer, tiles: Integers, problem: LocalProblem) -> None:
            if by_transform:
                self._add_transformed(own, tiles, problem.transforms(tiles >= 0))
            else:
                rows = own.ensemble.anomalies(tiles, problem.dtype)
                self._add_increments(own, tiles, problem.increments(rows, tiles >= 0, load))
            _diagnose(own, tiles, problem)

        self._solve(block, layer, observations, members if by_transform else layer.rows, update)

    def _solve(
        self,
        block: Block,
        layer: Layer,
        observations: Observations,
        rows: int,
        use: Callable[[Layer, Integers, LocalProblem], None],
    ) -> None:
        """Hand every column's problem to `use`, in float32 where that gets it right."""
        dtype, sizes = self._precision(block), (rows * block.ensemble.members, block.threads)
        # Spare lanes, marked −1, fall on the last column of this array, which stays False.
        deferred = np.zeros((layer.depth, len(block.points) + 1), bool)

        def work(own: Observations, is_second: bool, batch: Integers) -> None:
            for tiles, problem in self._problems(block, layer, own, batch):
                if not len(problem.weights.observation):
                    continue
                places = np.arange(len(tiles))[:, None] % layer.depth, tiles
                if not is_second:
                    deferred[places] = (tiles >= 0) & problem.needs_float64()
                use(layer, np.where(deferred[places] == is_second, tiles, -1), problem)

        tiles = grid_tiles(block.points, block.shape, lane_count(dtype))
        sweep(tiles, *sizes, partial(work, _in_precision(observations, dtype), False))
        if (columns := np.flatnonzero(deferred.any(axis=0))).size:
            tiles = scattered_tiles(block.points, columns, lane_count(np.float64))
            sweep(tiles, *sizes, partial(work, observations, True))

    def _problems(
        self, block: Block, layer: Layer, observations: Observations, batch: Integers
    ) -> Iterator[tuple[Integers, LocalProblem]]:
        dtype, local = observations["anomalies"].dtype, self._localization
        for tiles, near, weights in local._near(observations, block.points, layer, batch):
            shared = Weights.of(near, weights.shared.astype(dtype, copy=False))
            if not isinstance(layer, Stack):
                yield tiles, self._problem(shared, observations)
                continue
            each = layer.places.shape[0] * (tiles.shape[1] if layer.places.shape[1] > 1 else 1)
            for span, part in shared.parts(max(_MOST_FACTORS // each, 1)):
                own, stacked = local._by_layer(observations, layer, tiles[span], part)
                yield own, self._problem(stacked, observations)

    def _update_by_stride(self, block: Block, layer: Layer, observations: Observations) -> None:
        if any(place.size > 1 for place in layer.place.values()):
            raise XdaError("stride cannot localize on levels that differ by column. Leave it out.")
        dtype, members = self._precision(block), block.ensemble.members
        check_members(members, "stride", MANY_MEMBERS)
        here = _in_precision(observations, dtype)

        def solve_nodes(points: Floats) -> Floats:
            solved = np.zeros((len(points), members, members), dtype)

            def keep(_: Layer, tiles: Integers, problem: LocalProblem) -> None:
                tile, lane = np.nonzero(tiles >= 0)
                solved[tiles[tile, lane]] = problem.transforms(tiles >= 0)[tile, :, :, lane]

            self._solve(
                replace(block, points=points, shape=(len(points),)),
                layer,
                observations,
                members,
                keep,
            )
            return solved

        def work(transforms: Transforms, batch: Integers) -> None:
            for tiles, problem in self._problems(block, layer, here, batch):
                self._add_transformed(layer, tiles, transforms.at(tiles, problem.count > 0))
                _diagnose(layer, tiles, problem)

        for stripe, transforms in coarse_transforms(block.ensemble, dtype, solve_nodes):
            sweep(stripe, members**2, block.threads, partial(work, transforms))


def _in_precision(observations: Observations, dtype: DTypeLike) -> Observations:
    if dtype == np.float64:
        return observations
    # Columns near observations that need the limit are left to float64.
    keys = [key for key in TABLES if key in observations]
    return observations.assign(
        **{key: np.clip(observations[key], -1e15, 1e15).astype(dtype) for key in keys}
    )


def _diagnose(layer: Layer, tiles: Integers, problem: LocalProblem) -> None:
    if layer.diagnosed:
        layer.record(tiles, problem.count, problem.dfs(tiles >= 0))


@dataclass(frozen=True, kw_only=True)
class EnsembleFilter(Localized, EnsembleMethod):
    """An ensemble filter that is given by its algebra. Subclass it to add your own.

    Set `name` and write `transform`. The method then works in memory and on dask, in `analyze`,
    `cycle`, `cross_validate` and `tune`, with all of the options below. For options of your own,
    decorate it with ``@dataclasses.dataclass(frozen=True, kw_only=True)`` and add fields.

    Parameters
    ----------
    stride : int
        Solve at every so many points, and interpolate the transforms. It is an approximation.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> import numpy as np
    >>> class MeanOnly(xda.EnsembleFilter):
    ...     name = "mean_only"
    ...
    ...     def transform(self, S, d):
    ...         identity = np.eye(S.shape[1])
    ...         return identity + np.linalg.solve(identity + S.T @ S, S.T @ d)[:, None]
    >>> ds.xda.analyze(obs, MeanOnly(radius=0.5)).t.values[1:, 0].round(3)
    array([1., 2.])
    """

    stride: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.stride, "stride")
        if self.stride > 1 and (self.radius is None or isinstance(self.radius, xr.DataArray)):
            raise XdaError("stride needs a radius that is a number. Give one, or leave stride out.")

    @abstractmethod
    def transform(self, S: Floats, d: Floats) -> Floats:
        """Give the analysis of one column as a transform of its N members.

        With the taper ρ, the errors' covariance R and the anomalies Y of H(x), it is given
        S = R^(−1/2) ρ^(1/2) Y / √(N − 1), and the innovations d scaled likewise. The rows are the
        observations that reach the column, in the table's order.

        Parameters
        ----------
        S : numpy.ndarray
            Of shape (observation, N).
        d : numpy.ndarray
            Of shape (observation,). `EnKF` and `DEnKF` have a column for each member.

        Returns
        -------
        numpy.ndarray
            T, of shape (N, N). Each value's members become their mean plus ``anomalies @ T``.

        Examples
        --------
        >>> import numpy as np, xda
        >>> S, d = np.array([[-1.0, 0, 1]]) / np.sqrt(2), np.array([2.0]) / np.sqrt(2)
        >>> (np.array([-1, 0, 1]) @ xda.LETKF().transform(S, d)).round(3)
        array([0.293, 1.   , 1.707])
        """

    def _transform(self, S: Floats, d: Floats) -> Floats:
        return self.transform(S, d)

    def _keeps(self, kind: type[EnsembleFilter]) -> bool:
        """Whether the algebra is that of this class, and the errors are independent."""
        return type(self).transform is kind.transform and self.obs_correlation is None
