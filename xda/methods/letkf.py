"""The local ensemble transform Kalman filter."""

from dataclasses import dataclass
from typing import ClassVar

from xda.methods.localized import LocalizedMethod


@dataclass(frozen=True, kw_only=True)
class LETKF(LocalizedMethod):
    """An ETKF for each column, with the taper multiplying 1 / error² (Hunt et al. 2007)."""

    name: ClassVar[str] = "letkf"
