"""Data assimilation for people who live in xarray. Importing it adds `ds.xda`."""

import importlib
from typing import TYPE_CHECKING, Any

from xda import accessor as _accessor  # noqa: F401
from xda.covariance.observation_errors import ErrorCorrelation
from xda.errors import XdaError, XdaWarning
from xda.io import read_observations, register_reader
from xda.methods.barnes import Barnes
from xda.methods.cressman import Cressman
from xda.methods.denkf import DEnKF
from xda.methods.eakf import EAKF
from xda.methods.enkf import EnKF
from xda.methods.enkf_n import EnKFN
from xda.methods.enoi import EnOI
from xda.methods.etkf import ETKF
from xda.methods.hybrid import Hybrid
from xda.methods.letkf import LETKF
from xda.methods.local_pf import LocalPF
from xda.methods.oi import OI
from xda.methods.var3d import Var3D

if TYPE_CHECKING:
    from xda import diagnostics, models
    from xda.covariance.description import Covariance
    from xda.cycling import cycle, smooth
    from xda.cycling.inversion.inverting import invert

__version__ = "0.1.0"
__all__ = [
    "EAKF",
    "ETKF",
    "LETKF",
    "OI",
    "Barnes",
    "Covariance",
    "Cressman",
    "DEnKF",
    "EnKF",
    "EnKFN",
    "EnOI",
    "ErrorCorrelation",
    "Hybrid",
    "LocalPF",
    "Var3D",
    "XdaError",
    "XdaWarning",
    "cycle",
    "diagnostics",
    "invert",
    "models",
    "read_observations",
    "register_reader",
    "smooth",
]

# Loaded when first used, so that a plain analysis starts sooner.
_HOMES = {
    "Covariance": "xda.covariance.description",
    "cycle": "xda.cycling",
    "invert": "xda.cycling.inversion.inverting",
    "smooth": "xda.cycling",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name in __all__:
        return importlib.import_module(f"xda.{name}")
    raise AttributeError(f"module 'xda' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
