"""The deterministic ensemble Kalman filter."""

from dataclasses import dataclass
from typing import ClassVar

from xda.arrays import Floats
from xda.kernels.members import centred
from xda.methods.gain import GainFilter
from xda.observations.table import Observations


@dataclass(frozen=True, kw_only=True)
class DEnKF(GainFilter):
    """The deterministic ensemble Kalman filter (Sakov and Oke 2008).

    The mean gets the Kalman gain K, and the anomalies half of it: X becomes X − ½ K H X.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> ds.xda.analyze(obs, xda.DEnKF(radius=2)).t.sel(x=0).values.round(3)
    array([0.25, 1.  , 1.75])
    """

    name: ClassVar[str] = "denkf"

    def _innovations(self, observations: Observations) -> Floats:
        return observations.departure[:, None] - centred(observations.predicted) / 2
