"""The analysis error of a stated B: of a value's variance, cᵀ (H B Hᵀ + R)⁻¹ c is explained.

That is exact with the factor of a direct solve. Otherwise it is estimated. Observations too close
to tell their values apart count as one, and each cell of space takes the nearest of those. The
cells follow from the observations alone, so chunks do not change them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from xda.arrays import Entries, Floats, Integers
from xda.covariance.base import BackgroundCovariance
from xda.covariance.observation_errors import ObservationErrors
from xda.kernels.dense import cholesky, explained_variance
from xda.kernels.distance import distances
from xda.kernels.tiles import is_placed, spatial_order
from xda.observations.table import Observations
from xda.state.block import Block

_NEAREST = 400
_MARGIN = 2.0  # the least radius of a cell's observations, over its own
_ALIKE = 0.25  # Σ variance of the difference / error², among observations that count as one
_LARGEST_GROUP = 256
_DEEPEST = 64  # halvings of a cell
_PROBES = 16
_NUMBERS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Posterior:
    B: BackgroundCovariance
    table: Observations  # as B prepared it
    R: ObservationErrors
    factor: Floats | None = None  # Cholesky's, of H B Hᵀ + R

    @classmethod
    def estimated(
        cls, B: BackgroundCovariance, table: Observations, R: ObservationErrors
    ) -> Posterior:
        if R.correlation is not None:
            return cls(B, table, R)
        points, precision, entries = B._guide._points(table)[0], R.error**-2.0, B._entries(table)
        runs: list[Integers] = []
        for _, rows in table.by_variable():
            rows = rows[spatial_order(points[rows], 1)]
            for group in np.split(rows, range(_LARGEST_GROUP, len(rows), _LARGEST_GROUP)):
                runs += [group[run] for run in _alike(entries(group, group), precision[group])]
        merged = _averaged(table, precision, runs)
        return cls(B, merged, ObservationErrors(merged.error))

    def reduce_errors(self, block: Block) -> None:
        """From the background's to the analysis's, in the block's diagnosis."""
        columns, solver = np.flatnonzero(is_placed(block.points)), self._solver()
        for layer in block.layers(self.B._places(block.space), apart=True):
            sites = self.B._guide._sites(layer, block.points, self.table)
            for rows, own in self._cells(sites[columns]):
                near, factor = solver(rows.tobytes())
                size = 1 + _NUMBERS_AT_ONCE // (len(rows) * layer.rows)
                for part in np.split(columns[own], range(size, len(own), size)):
                    c = self.B._with_values(layer, block.points, part, near)
                    layer.reduce_error(part[None], explained_variance(factor, c)[None])

    def deviation(self, table: Observations, solve: Callable[[Floats], Floats]) -> float:
        """The estimate's largest relative error at a sample of the whole table's observations."""
        variance, entries = self.B._variance(table), self.B._entries(table)
        sample = np.linspace(0, len(table) - 1, _PROBES).astype(np.int64)
        sample = sample[variance[sample] > 0]
        c = entries(np.arange(len(table)), sample) / np.sqrt(variance[sample])
        exact, estimate = np.sum(c * solve(c), axis=0), np.empty(len(sample))
        columns = {
            key: np.concatenate([each, table[key][sample]])
            for key, each in self.table.columns.items()
        }
        across, solver = self.B._entries(self.table.assign(**columns)), self._solver()
        for rows, own in self._cells(self.B._guide._points(table)[0][sample]):
            c = across(rows, len(self.table) + own) / np.sqrt(variance[sample[own]])
            estimate[own] = explained_variance(solver(rows.tobytes())[1], c)
        errors = np.sqrt(np.maximum(1 - np.array([estimate, exact]), 1e-6))
        return float(np.abs(errors[0] / errors[1] - 1).max(initial=0))

    def _solver(self) -> Callable[[bytes], tuple[Observations, Floats]]:
        """Some rows and their factor, which are remembered for the next layers."""
        signal: Entries = self.B._entries(self.table)

        @lru_cache(maxsize=64)
        def solve(key: bytes) -> tuple[Observations, Floats]:
            if self.factor is not None:
                return self.table, self.factor
            rows = np.frombuffer(key, np.int64)
            total = signal(rows, rows) + self.R.entries(rows, rows)
            return self.table.take(rows), cholesky(len(rows), total.__getitem__)

        return solve

    def _cells(self, sites: Floats) -> Iterator[tuple[Integers, Integers]]:
        """The observations of each cell that holds sites, and those sites."""
        points, period = self.B._guide._points(self.table)
        everything = np.arange(len(points)), np.arange(len(sites))
        if self.factor is not None or len(points) <= _NEAREST:
            yield everything
            return
        wraps = np.isfinite(period)
        whole = np.where(wraps, 0, points.min(axis=0)), np.where(wraps, period, points.max(axis=0))
        waiting = [(*whole, *everything, 0)]
        while waiting:
            low, high, rows, own, depth = waiting.pop()
            centre, size = (low + high) / 2, np.linalg.norm(high - low) / 2
            apart = distances(centre[None], points[rows], period)[0]
            nearest = np.argpartition(apart, _NEAREST - 1)[:_NEAREST]
            if (radius := apart[nearest].max()) >= _MARGIN * size or depth == _DEEPEST:
                yield np.sort(rows[nearest]), own
                continue
            rows, axis = (
                rows[apart <= radius + 2 * size],
                np.arange(len(low)) == np.argmax(high - low),
            )
            lower = sites[own][:, axis][:, 0] < centre[axis]
            halves = (low, np.where(axis, centre, high)), (np.where(axis, centre, low), high)
            for half, part in zip(halves, (own[lower], own[~lower]), strict=True):
                waiting += [(*half, rows, part, depth + 1)] * bool(len(part))


def _alike(signal: Floats, precision: Floats) -> Iterator[slice]:
    """Runs of observations that together could not tell their values from a central one's."""
    variance = signal.diagonal()
    misfit, waiting = (
        (variance[:, None] + variance - 2 * signal) * precision,
        [slice(0, len(signal))],
    )
    while waiting:
        run = waiting.pop()
        if (size := run.stop - run.start) == 1 or misfit[run, run].sum(axis=1).min() <= _ALIKE:
            yield run
        else:  # as `spatial_order` splits them
            middle = run.start + (1 << (size - 1).bit_length() - 1)
            waiting += [slice(middle, run.stop), slice(run.start, middle)]


def _averaged(table: Observations, precision: Floats, runs: list[Integers]) -> Observations:
    """One observation for each run, at its weighted centre and with the precision of all."""
    order, starts = np.concatenate(runs), np.cumsum([0, *map(len, runs[:-1])])
    total = np.add.reduceat(precision[order], starts)
    means = {
        key: (np.add.reduceat(each[order].T * precision[order], starts, axis=-1) / total).T.copy()
        for key, each in table.columns.items()
        if each.dtype.kind == "f" and "reach" not in key
    }
    return table.take(order[starts]).assign(**means | {"error": total**-0.5})
