"""The local ensemble problem for tiles of columns, and the choice of its solver.

N   members
S   (observation, N) anomalies of H(x), divided by error × √(N − 1)
d   (observation,) innovations, scaled likewise
W   a column's taper weights
A   I + Sᵀ W S
x   (N,) anomalies of one row of the state: one variable at one level
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.kernels.compiling import kernel
from xda.kernels.dense import MANY_MEMBERS, ensemble_dfs, one_blas_thread
from xda.kernels.few_observations import empty_room, solve_among_observations
from xda.kernels.gram import GramRoom
from xda.kernels.householder import empty_matrices
from xda.kernels.lanczos import solve_by_lanczos
from xda.kernels.lanes import BLOCK, empty_lanes, filled, fused, if_greater, lane_count, store
from xda.kernels.pairs import empty_pairs, solve_in_pairs
from xda.kernels.products import project
from xda.kernels.reduction import solve_among_members, transform_among_members
from xda.kernels.rounding import like_terms
from xda.kernels.tridiagonal import empty_factors, pole_table
from xda.kernels.weights import Local, Weights, weight_of

type Solver = Callable[[Floats, Booleans], object]  # changes the rows of chosen columns

# Guaranteed bound on the iteration's error in any member, as a share of the spread.
_TOLERANCE = {np.dtype(np.float64): 5e-7, np.dtype(np.float32): 5e-5}
# From this trace on, forming Sᵀ W S would round too much, and a slow SVD of S takes over.
_STIFF = 3e8


@kernel
def _summarise(weights: Weights, strength: Floats, innovation: Floats, out: Floats) -> None:
    starts, index, shared, source, factors = weights
    for tile in range(len(starts) - 1):
        count = trace = misfit = filled(out, 0.0)
        for j in range(starts[tile], starts[tile + 1]):
            weight, own = weight_of(shared, source, factors, j), np.uint64(index[np.uint64(j)])
            count += if_greater(weight, 0.0, 1.0, 0.0)
            trace = fused(weight, strength[own], trace)
            misfit = fused(weight * innovation[own], innovation[own], misfit)
        store(out[0], tile, count)
        store(out[1], tile, trace)
        store(out[2], tile, misfit)


@lru_cache(maxsize=4)
def _centred_identity(members: int, dtype: np.dtype[Any]) -> Floats:
    """One tile, which stands for all. No other rows are read-only."""
    rows = (np.eye(members) - 1 / members).astype(dtype)
    tile = np.repeat(rows[None, :, :, None], lane_count(dtype), axis=3)
    tile.flags.writeable = False
    return tile


@dataclass(frozen=True)
class LocalProblem:
    """Solved one column at a time, by a method's own algebra.

    All arrays share one precision. What it tells of columns is (tile, lane).
    """

    weights: Weights  # W
    anomalies: Floats  # S
    strength: Floats  # (observation,) squared lengths of the rows of S
    innovation: Floats  # d, or with `targets` the largest in each of their rows
    targets: Floats | None  # a d for each member, for the Kalman gain; None for the ETKF
    # S and d of one column, from its observations and their weights; and from those G.
    column: Callable[[Integers, Floats], tuple[Floats, Floats]]
    change: Callable[[Floats, Floats], Floats]

    _sums: Floats = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_sums", empty_lanes((3, self.weights.tiles), self.dtype))
        _summarise(self.weights, self.strength, self.innovation, self._sums)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.anomalies.dtype

    @property
    def count(self) -> Floats:
        """Observations with some weight."""
        return self._sums[0]  # type: ignore[no-any-return]

    @property
    def trace(self) -> Floats:
        """Of Sᵀ W S. The eigenvalues of A lie between 1 and 1 + this."""
        return self._sums[1]  # type: ignore[no-any-return]

    @property
    def leverage(self) -> Floats:
        """A bound on |A⁻¹ Sᵀ W d|, by which an error in A⁻¹ x enters the mean."""
        return np.sqrt(self._sums[2]) / 2  # type: ignore[no-any-return]

    def needs_float64(self) -> Booleans:
        """Where rounding would come near the accuracy promised for float32."""
        if self.dtype == np.float64:
            return np.zeros(self.trace.shape, bool)
        # The factors cover the worst of 5,000 random problems, with 5 to 100 members and up to
        # 10,000 observations, from scattered to repeated.
        summing = 3e-8 * like_terms(self.weights, self.strength)
        error: Floats = 1e-7 * self.trace * (1 + self.leverage) + summing
        return ~(error < 1e-4)

    def transforms(self, wanted: Booleans) -> Floats:
        """G (tile, N, N, lane) such that x G is the increment: the increments of N unit rows."""
        N = self.anomalies.shape[1]
        return self.increments(_centred_identity(N, self.dtype), wanted, N)

    def increments(self, rows: Floats, wanted: Booleans, load: int) -> Floats:
        """x G for each x of `rows` (tile, row, N, lane); zero in the columns not wanted.

        It may overwrite the rows.
        """
        out = np.zeros((self.weights.tiles, *rows.shape[1:]), rows.dtype)
        self._solve_singly(rows, wanted & (self.trace > 0), out)
        return out

    def dfs(self, wanted: Booleans) -> Floats:
        """Degrees of freedom for signal, trace(I − A⁻¹)."""
        dfs = np.zeros(wanted.shape)
        for tile, lane in zip(*np.nonzero(wanted & (self.trace > 0)), strict=True):
            dfs[tile, lane] = ensemble_dfs(self.column_at(tile, lane)[0])
        return dfs

    def column_at(self, tile: int, lane: int) -> tuple[Floats, Floats]:
        entries = slice(*self.weights.starts[tile : tile + 2])
        own = self.weights.values(entries)[:, lane]
        return self.column(self.weights.observation[entries][own > 0], own[own > 0])

    def copy_of(self, rows: Floats) -> Floats:
        """One tile of rows may stand for all."""
        out = empty_lanes((self.weights.tiles, *rows.shape[1:3]), rows.dtype)
        out[:] = rows
        return out

    def _solve_singly(self, rows: Floats, chosen: Booleans, out: Floats) -> None:
        for tile, lane in zip(*np.nonzero(chosen), strict=True):
            x = np.ascontiguousarray(rows[tile % len(rows), :, :, lane])
            out[tile, :, :, lane] = np.einsum(
                "rk,km->rm", x, self.change(*self.column_at(tile, lane))
            )


@dataclass(frozen=True)
class CompiledProblem(LocalProblem):
    """The ETKF, or with `targets` the Kalman gain, solved by the kernels in all lanes at once."""

    def increments(self, rows: Floats, wanted: Booleans, load: int) -> Floats:
        """The ETKF's are dᵀ W S A⁻¹ x + (A^(−1/2) − I) x, and the gain's are Dᵀ W S A⁻¹ x.

        The solver is chosen for `load` rows: a caller with part of a column passes the size of the
        whole, so that the parts get the same bits.
        """
        wanted = wanted & (self.trace > 0)
        if self.anomalies.shape[1] > MANY_MEMBERS:
            return self._by_singular_vectors(rows, wanted)
        stiff = wanted & (self.trace > _STIFF)
        solvers = self._solvers(load, are_units=not rows.flags.writeable)
        cheapest = np.argmin([cost for cost, _ in solvers], axis=0)
        tile, lane = np.nonzero(left := ~wanted | stiff)
        cheapest[left] = -1
        used = {solve: own for n, (_, solve) in enumerate(solvers) if (own := cheapest == n).any()}
        if used.keys() == {self._reduce_units}:  # which reads no rows
            out = empty_lanes((self.weights.tiles, *rows.shape[1:3]), rows.dtype)
        else:
            out = rows if rows.flags.writeable and not stiff.any() else self.copy_of(rows)
        out[tile, :, :, lane] = 0
        for solve, chosen in used.items():
            solve(out, chosen)
        if self.targets is not None:
            out = project(self.weights, self.targets, self.anomalies, out)
        if stiff.any():
            self._solve_singly(rows, stiff, out)
        return out

    def dfs(self, wanted: Booleans) -> Floats:
        if self.anomalies.shape[1] > MANY_MEMBERS:
            return super().dfs(wanted)
        wanted, stiff = wanted & (self.trace > 0), self.trace > _STIFF
        no_rows = empty_lanes((self.weights.tiles, 0, self.anomalies.shape[1]), self.dtype)
        return np.where(wanted & ~stiff, self._reduce(no_rows, wanted), super().dfs(wanted & stiff))

    def _by_singular_vectors(self, rows: Floats, wanted: Booleans) -> Floats:
        """The same with S = U Σ Vᵀ, and no matrix of N × N."""
        out = np.zeros((self.weights.tiles, *rows.shape[1:]), rows.dtype)
        for tile, lane in zip(*np.nonzero(wanted), strict=True):
            S, d = (each.astype(np.float64) for each in self.column_at(tile, lane))
            with one_blas_thread():
                U, s, Vt = np.linalg.svd(S, full_matrices=False)
                change = (s / (1 + s * s))[:, None] * (U.T @ d.reshape(len(d), -1))
            if self.targets is None:
                change = change + (1 / np.sqrt(1 + s * s) - 1)[:, None] * Vt
            x = np.ascontiguousarray(rows[tile % len(rows), :, :, lane])
            out[tile, :, :, lane] = np.einsum("rk,km->rm", np.einsum("rm,km->rk", x, Vt), change)
        return out

    def _solvers(self, rows: int, are_units: bool) -> list[tuple[Floats, Solver]]:
        """Each with its count of vector operations, weighted by measured rates."""
        N, p, whole = self.anomalies.shape[1], self.count, max(rows, BLOCK)
        steps, gram = 5 + 1.3 * np.sqrt(self.trace), 0.6 * N * N * p
        exact = np.minimum(np.minimum(p + 1, N), steps)
        # Near a tie, staying with one solver spares tiles from running both.
        lanczos = rows * exact * N * (2.4 * p + 2 * exact + 10) / (1.7 if rows == 1 else 1.0)
        reduction = gram + N * (1.2 * N * N + whole * (2.3 * N + 50))
        solvers: list[tuple[Floats, Solver]] = [
            (lanczos, self._iterate),
            (reduction, self._reduce_units if are_units else self._reduce),
        ]
        if 1 < rows < BLOCK:
            pairs = gram + (rows + rows % 2) * N * (steps * (1.1 * N + 8) + 100)
            solvers.append((pairs, self._iterate_pairs))
        if rows >= BLOCK and self.targets is None:
            few = p * (p * (0.3 * N + 1.1 * p + 10) + rows * (2.2 * (N + p) + 70)) + 2000
            solvers.append((few, self._reduce_few))
        return solvers

    @property
    def _tolerance(self) -> Floats:
        """A residual r changes A^(−1/2) x by at most |r| |x|, and |x| is √(N − 1) spreads."""
        spreads = (self.anomalies.shape[1] - 1) ** 0.5
        return _TOLERANCE[self.dtype] / (1 + self.leverage) / spreads  # type: ignore[no-any-return]

    def _iterate(self, rows: Floats, chosen: Booleans) -> None:
        N, given = rows.shape[2], (self._local(chosen), self._tolerance, self.targets is None)
        solve_by_lanczos(*given, rows, *self._poles(), empty_lanes((N + 7, N), self.dtype))

    def _iterate_pairs(self, rows: Floats, chosen: Booleans) -> None:
        N, given = rows.shape[2], (self._local(chosen), self._tolerance, self.targets is None)
        late = np.zeros((*rows.shape[:2], rows.shape[3]), self.dtype)
        work = *self._poles(), *empty_pairs(N, self.dtype)
        solve_in_pairs(*given, rows, late, *work, self._gram_room())
        if late.any():
            self._reduce(again := self.copy_of(rows), late.sum(axis=1) > 0)
            np.copyto(rows, again, where=late[:, :, None] > 0)

    def _reduce(self, rows: Floats, chosen: Booleans) -> Floats:
        given, dfs = (
            (self._local(chosen), self.targets is None),
            empty_lanes((len(rows),), self.dtype),
        )
        solve_among_members(*given, rows, dfs, *self._room_to_reduce(rows), self._gram_room())
        return dfs

    def _reduce_units(self, rows: Floats, chosen: Booleans) -> None:
        given = self._local(chosen), self.targets is None
        F = empty_matrices(rows.shape[2], self.dtype)[0]
        transform_among_members(
            *given, rows, *self._room_to_reduce(rows[:, :0]), F, self._gram_room()
        )

    def _room_to_reduce(self, rows: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        (_, count, N, _), dtype = rows.shape, self.dtype
        work = empty_lanes((2, count + 1, N | 1), dtype)
        return *self._poles(), work, empty_matrices(N, dtype)

    def _reduce_few(self, rows: Floats, chosen: Booleans) -> None:
        size = int(self.count[chosen].max())
        room = empty_room(size, self.weights.widest, rows.shape[2], self.dtype)
        solve_among_observations(self._local(chosen), rows, pole_table(self.dtype), room)

    def _local(self, chosen: Booleans) -> Local:
        return Local.of(self.weights, self.anomalies, self.innovation, chosen.astype(self.dtype))

    def _gram_room(self) -> GramRoom:
        return GramRoom.of(self.weights.widest, self.anomalies.shape[1], self.dtype)

    def _poles(self) -> tuple[Floats, Floats]:
        return pole_table(self.dtype), empty_factors(self.anomalies.shape[1], self.dtype)
