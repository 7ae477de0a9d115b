"""Data assimilation for people who live in xarray. Importing it adds `ds.xda`."""

from xda import accessor as _accessor  # noqa: F401
from xda.errors import XdaError, XdaWarning
from xda.methods import ETKF, LETKF, OI, Barnes, Cressman, EnKF
from xda.observations.readers import read_observations

__version__ = "0.1.0"
__all__ = [
    "ETKF",
    "LETKF",
    "OI",
    "Barnes",
    "Cressman",
    "EnKF",
    "XdaError",
    "XdaWarning",
    "read_observations",
]
