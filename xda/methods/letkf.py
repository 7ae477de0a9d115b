"""The local ensemble transform Kalman filter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.kernels.dense import one_blas_thread
from xda.kernels.ensemble import CompiledProblem, LocalProblem
from xda.kernels.weights import Weights
from xda.methods.ensemble import EnsembleFilter
from xda.observations.table import Observations


def weights_and_transform(S: Floats, d: Floats) -> tuple[Floats, Floats]:
    """w = (I + Sᵀ S)⁻¹ Sᵀ d for the mean, and W = (I + Sᵀ S)^(−1/2) for the anomalies.

    The SVD of S does not square its condition, as forming Sᵀ S would.
    """
    with one_blas_thread():
        U, s, Vt = np.linalg.svd(S, full_matrices=False)
        w = Vt.T @ (s / (1 + s**2) * (U.T @ d))
        W = np.eye(S.shape[1]) + (Vt.T * (1 / np.sqrt(1 + s**2) - 1)) @ Vt
    return w, W


@dataclass(frozen=True, kw_only=True)
class LETKF(EnsembleFilter):
    """The local ensemble transform Kalman filter (Hunt et al. 2007).

    Each column's N members become x̄ + X (w 1ᵀ + W), where X holds their anomalies,

        w = (I + Sᵀ S)⁻¹ Sᵀ d  and  W = (I + Sᵀ S)^(−1/2).

    S holds the anomalies of H(x) and d the innovations, each divided by the error and √(N − 1),
    and multiplied by the root of the taper.

    Examples
    --------
    With equal errors the mean goes halfway, and less where the taper is 5/24.

    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> ds.xda.analyze(obs, xda.LETKF(radius=2)).t.mean("member").values.round(3)
    array([1.   , 0.345])
    """

    name: ClassVar[str] = "letkf"

    def transform(self, S: Floats, d: Floats) -> Floats:
        w, W = weights_and_transform(S, d)
        return w[:, None] + W

    def _problem(self, weights: Weights, observations: Observations) -> LocalProblem:
        """The kernels solve the same for many columns at once, one in each SIMD lane.

        They leave to `transform` the columns where very exact observations would cost digits.
        """
        return self._posed(
            CompiledProblem if self._is_compiled else LocalProblem, weights, observations
        )

    @property
    def _is_compiled(self) -> bool:
        return self._keeps(LETKF)
