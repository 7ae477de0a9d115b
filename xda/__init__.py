"""Data assimilation for people who live in xarray. Importing it adds `ds.xda`."""

from xda import accessor as _accessor  # noqa: F401
from xda.errors import XdaError, XdaWarning
from xda.methods.barnes import Barnes
from xda.methods.cressman import Cressman
from xda.methods.enkf import EnKF
from xda.methods.etkf import ETKF
from xda.methods.letkf import LETKF
from xda.methods.oi import OI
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
