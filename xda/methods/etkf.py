"""The global ensemble transform Kalman filter."""

from dataclasses import dataclass
from typing import ClassVar

from xda.methods.ensemble import EnsembleMethod


@dataclass(frozen=True, kw_only=True)
class ETKF(EnsembleMethod):
    """The Kalman update of the mean, and anomalies times (I + Sᵀ S)^(−1/2) (Bishop et al. 2001).

    S holds the anomalies of H(x), divided by the observation error and √(members − 1).
    """

    name: ClassVar[str] = "etkf"
