"""A covariance stated by its standard deviation and its correlation."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import xarray as xr

from xda import lengths
from xda.covariance.correlations import Correlation, Curve
from xda.errors import XdaError


@dataclass(frozen=True)
class Covariance:
    """D^½ C D^½ within each variable, as in `oi`. Different variables are uncorrelated.

    deviation: the standard deviation D^½; a number or a field, or one for each variable.
    length_scale, correlation: C is this function of r = horizontal distance / length_scale.
    smoothness: ν of the "matern" correlation.
    """

    deviation: float | xr.DataArray | Mapping[str, float | xr.DataArray]
    _: KW_ONLY
    length_scale: lengths.Length
    correlation: str | Curve = "gaussian"
    smoothness: float = 1.5

    def __post_init__(self) -> None:
        lengths.horizontal(self.length_scale, "length_scale")
        if not (isinstance(self.smoothness, int | float) and self.smoothness > 0):
            raise XdaError(f"smoothness must be a positive number; got {self.smoothness!r}.")
        Correlation(self.correlation, self.smoothness)
