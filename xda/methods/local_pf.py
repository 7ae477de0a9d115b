"""The localized particle filter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.arrays import Booleans, Floats
from xda.errors import XdaError, warn
from xda.grids.space import Space
from xda.kernels.ensemble import LocalProblem
from xda.kernels.lanes import empty_lanes, lane_count
from xda.kernels.search import Neighbours
from xda.kernels.sweep import neighbourhoods
from xda.kernels.tiles import scattered_tiles
from xda.methods.block import Block, Evidence
from xda.methods.localization import SEPARATIONS
from xda.methods.localized import LocalizedMethod
from xda.observations.innovations import Innovations

_SAMPLED_PLACES = 64
_COLLAPSED = 2.0  # effective size


@dataclass(frozen=True, kw_only=True)
class LocalPF(LocalizedMethod):
    """Importance weights for each column, with the taper multiplying the log likelihood.

    In place of resampling, each value's members move onto the quantiles of their weighted
    distribution (Farchi and Bocquet 2018), with its mean and variance. They keep their order, so
    fields stay smooth, and all end with the same weight.
    """

    name: ClassVar[str] = "local_pf"

    def __post_init__(self) -> None:
        if self.obs_correlation is not None:
            raise XdaError("local_pf needs independent errors. Thin the observations instead.")
        super().__post_init__()
        if self.stride > 1:
            raise XdaError("local_pf has no transforms to interpolate. Leave stride out.")

    @property
    def _is_local(self) -> bool:
        return True

    @property
    def _allows_float32(self) -> bool:
        return False

    def _load(self, block: Block) -> int:
        """No transform serves several rows."""
        return 1

    def _problem(self, near: Neighbours, weights: Floats, evidence: Evidence) -> "_Weighing":
        each = evidence.each
        return _Weighing(
            near, weights, each["anomalies"], each["strength"], each["innovation"], None
        )

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        evidence = super()._prepare(found, evidence, space)
        size = float(np.median(self._effective_sizes(evidence, space)))
        if size < min(_COLLAPSED, (1 + found.background.shape[1]) / 2):
            warn(
                f"The particles have collapsed: near most observations they count as {size:.1f}. "
                'Use a shorter radius or more members, or method="letkf".'
            )
        return evidence

    def _effective_sizes(self, evidence: Evidence, space: Space) -> Floats:
        """At some of the observations' places."""
        chosen = np.arange(0, len(evidence.rank), 1 + len(evidence.rank) // _SAMPLED_PLACES)
        every, sizes = scattered_tiles(evidence.points, chosen, lane_count(np.float64)), []
        search = evidence.tree, evidence.points, every, self._reach(space), self.max_obs
        own = {key: each for key, each in evidence.each.items() if key in (*SEPARATIONS, "reach")}
        for tiles, near in neighbourhoods(*search):
            source = {key: each[near.index, None] for key, each in own.items()}
            sites = tiles.repeat(np.diff(near.starts), axis=0)
            site = {key: each[sites] for key, each in own.items()}
            tapered = self._weights(near.distance, source, site, space)
            weights = self._problem(near, tapered, evidence).importance()
            sizes.append(1 / np.sum(weights**2, axis=-1)[tiles >= 0])
        return np.concatenate(sizes)


class _Weighing(LocalProblem):
    def importance(self) -> Floats:
        """(tile, lane, member): weights that sum to one."""
        starts, members = self.near.starts, self.anomalies.shape[1]
        misfit = np.empty((self.near.tiles, self.weights.shape[1], members))
        for tile, own in enumerate(map(slice, starts[:-1], starts[1:])):
            index = self.near.index[own]
            squares = (self.anomalies[index] - self.innovation[index, None]) ** 2
            # Unlike BLAS, this adds in order, whichever columns share the tile.
            misfit[tile] = np.einsum("el,em->lm", self.weights[own], squares)
        weights = np.exp((misfit.min(axis=-1, keepdims=True) - misfit) * ((members - 1) / 2))
        return weights / weights.sum(axis=-1, keepdims=True)  # type: ignore[no-any-return]

    def increments(self, rows: Floats, wanted: Booleans, load: int) -> Floats:
        out = empty_lanes(rows.shape[:3], rows.dtype)
        out[:] = 0
        tile, lane = np.nonzero(wanted & (self.trace > 0))
        x = np.ascontiguousarray(rows[tile, :, :, lane])
        out[tile, :, :, lane] = _transported(x, self.importance()[tile, lane, None]) - x
        return out

    def freedom(self, wanted: Booleans) -> Floats:
        return np.full(wanted.shape, np.nan)


def _transported(x: Floats, weights: Floats) -> Floats:
    """The k-th smallest member gets the mean of the k-th N-th of the weighted distribution."""
    N, order = x.shape[-1], np.argsort(x, axis=-1, kind="stable")
    values = np.take_along_axis(x, order, -1).reshape(-1, N)
    w = np.take_along_axis(np.broadcast_to(weights, x.shape), order, -1).reshape(-1, N)
    mean = np.sum(w * values, axis=-1, keepdims=True)
    values = values - mean
    slabs = N * np.diff(_quantile_integrals(values, w), axis=-1)
    # Averaging within slabs loses variance. The floor leaves a collapsed ensemble collapsed.
    bias = np.maximum(1 - np.sum(w * w, axis=-1, keepdims=True), 1 / N)
    wanted = np.sum(w * values**2, axis=-1, keepdims=True) / bias
    present = np.sum(slabs**2, axis=-1, keepdims=True) / (N - 1)
    moved = mean + slabs * np.sqrt(wanted / np.where(present > 0, present, 1))
    out = np.empty_like(x)
    np.put_along_axis(out, order, moved.reshape(x.shape), -1)
    return out


def _quantile_integrals(values: Floats, w: Floats) -> Floats:
    """∫ of the quantile function from 0 to k / N, for k = 0 … N; of sorted values (row, N)."""
    rows, N = values.shape
    mass, moment = np.cumsum(w, axis=-1), np.cumsum(w * values, axis=-1)
    passed = np.minimum(mass * N, N).astype(np.int64) + 1 + (N + 2) * np.arange(rows)[:, None]
    counts = np.bincount(passed.ravel(), minlength=rows * (N + 2)).reshape(rows, N + 2)
    holder = np.minimum(counts.cumsum(axis=-1)[:, :-1], N - 1)  # the member at each quantile
    end, whole, value = (np.take_along_axis(each, holder, -1) for each in (mass, moment, values))
    return whole - (end - np.arange(N + 1) / N) * value  # type: ignore[no-any-return]
