"""The global ensemble transform Kalman filter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from xda.arrays import Floats
from xda.methods.ensemble import EnsembleMethod
from xda.methods.letkf import weights_and_transform


@dataclass(frozen=True, kw_only=True)
class ETKF(EnsembleMethod):
    """The ensemble transform Kalman filter (Bishop et al. 2001).

    It is the `LETKF` with one transform for the whole state: the mean gets the Kalman update, and
    the anomalies are multiplied by (I + Sᵀ S)^(−1/2).

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> ds.xda.analyze(obs, xda.ETKF()).t.mean("member").values.round(3)
    array([1., 1.])
    """

    name: ClassVar[str] = "etkf"
    _reasons: ClassVar[Mapping[str, str]] = {
        "localization": 'it has one transform for the whole state. Use "letkf".'
    }

    def _transform(self, S: Floats, d: Floats) -> Floats:
        w, W = weights_and_transform(S, d)
        return w[:, None] + W
