"""The localized particle filter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.arrays import Booleans, Floats
from xda.errors import XdaError, warn
from xda.kernels.ensemble import LocalProblem
from xda.kernels.lanes import empty_lanes
from xda.kernels.weights import Weights
from xda.methods.ensemble import EnsembleMethod
from xda.methods.families import Localized
from xda.observations.table import Observations
from xda.options import check_count

_SAMPLED_PLACES = 64
_COLLAPSED = 2.0  # effective size


@dataclass(frozen=True, kw_only=True)
class LocalPF(Localized, EnsembleMethod):
    """Importance weights for each column, with the taper multiplying the log likelihood.

    In place of resampling, each value's members move onto the quantiles of their weighted
    distribution (Farchi and Bocquet 2018), with its mean and variance. They keep their order, so
    fields stay smooth, and all end with the same weight.

    Parameters
    ----------
    stride : int
        It must be 1, since there are no transforms to interpolate.

    Examples
    --------
    The weights of −1, 0 and 1 are as exp(−2), exp(−1/2) and 1.

    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> ds.xda.analyze(obs.assign(t=1.0), xda.LocalPF(radius=0.5)).t.mean("member").values.round(3)
    array([0.496, 0.   ])
    """

    name: ClassVar[str] = "local_pf"
    _always_localized: ClassVar[bool] = True
    _is_linear: ClassVar[bool] = False

    stride: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.stride, "stride")
        if self.stride > 1:
            raise XdaError("local_pf has no transforms to interpolate. Leave stride out.")

    @property
    def _is_local(self) -> bool:
        return True

    @property
    def _prepares_by_row(self) -> bool:
        """It judges a collapse from each observation's neighbours."""
        return False

    def _transform(self, S: Floats, d: Floats) -> Floats:
        raise AssertionError("each value has a transport of its own")

    def _problem(self, weights: Weights, observations: Observations) -> _Weighing:
        return self._posed(_Weighing, weights, observations, self.obs_correlation is not None)

    def _prepare(self, observations: Observations) -> Observations:
        table = super()._prepare(observations)
        size = float(np.median(self._effective_sizes(table)))
        if size < min(_COLLAPSED, (1 + observations.predicted.shape[1]) / 2):
            warn(
                f"The particles have collapsed: near most observations they count as {size:.1f}. "
                'Use a shorter radius or more members, or method="letkf".'
            )
        return table

    def _effective_sizes(self, table: Observations) -> Floats:
        """At some of the observations' places."""
        chosen = np.arange(0, len(table), 1 + len(table) // _SAMPLED_PLACES)
        sizes = [
            1 / np.sum(self._problem(taper, table).importance() ** 2, axis=-1)[tiles >= 0]
            for tiles, _, taper in self._localization._at_observations(table, chosen)
        ]
        return np.concatenate(sizes)


@dataclass(frozen=True)
class _Weighing(LocalProblem):
    correlated: bool

    def importance(self) -> Floats:
        """(tile, lane, member): weights that sum to one."""
        misfit = np.stack([self._misfit(tile) for tile in range(self.weights.tiles)])
        weights = np.exp(
            (misfit.min(axis=-1, keepdims=True) - misfit) * ((misfit.shape[2] - 1) / 2)
        )
        return weights / weights.sum(axis=-1, keepdims=True)  # type: ignore[no-any-return]

    def _misfit(self, tile: int) -> Floats:
        if self.correlated:
            columns = (self.column_at(tile, lane) for lane in range(self.trace.shape[1]))
            return np.stack([np.sum((S - d[:, None]) ** 2, axis=0) for S, d in columns])
        own = slice(*self.weights.starts[tile : tile + 2])
        index = self.weights.observation[own]
        squares = (self.anomalies[index] - self.innovation[index, None]) ** 2
        # Unlike BLAS, this adds in order, whichever columns share the tile.
        return np.einsum("el,em->lm", self.weights.values(own), squares)  # type: ignore[no-any-return]

    def increments(self, rows: Floats, wanted: Booleans, load: int) -> Floats:
        out = empty_lanes(rows.shape[:3], rows.dtype)
        out[:] = 0
        tile, lane = np.nonzero(wanted & (self.trace > 0))
        x = np.ascontiguousarray(rows[tile, :, :, lane])
        out[tile, :, :, lane] = _transported(x, self.importance()[tile, lane, None]) - x
        return out

    def dfs(self, wanted: Booleans) -> Floats:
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
