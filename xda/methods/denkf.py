"""The deterministic ensemble Kalman filter."""

from dataclasses import dataclass
from typing import ClassVar

from xda.arrays import Floats
from xda.covariance.observation_errors import ObservationErrors
from xda.methods.gain import GainMethod
from xda.observations.innovations import Innovations


@dataclass(frozen=True, kw_only=True)
class DEnKF(GainMethod):
    """The mean gets the Kalman gain, and the anomalies half of it (Sakov and Oke 2008)."""

    name: ClassVar[str] = "denkf"

    def _member_innovations(self, found: Innovations, errors: ObservationErrors) -> Floats:
        anomalies = found.background - found.background.mean(axis=1, keepdims=True)
        return found.departure[:, None] - anomalies / 2  # type: ignore[no-any-return]
