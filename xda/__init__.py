"""Data assimilation for people who live in xarray. Importing it adds `ds.xda`."""

import importlib
from typing import TYPE_CHECKING, Any

from xda import accessor as _accessor  # noqa: F401
from xda.covariance.analytic import Covariance
from xda.covariance.localization import Localization
from xda.covariance.observation_errors import ErrorCorrelation
from xda.errors import XdaError, XdaWarning
from xda.io import read_observations, register_reader
from xda.methods.barnes import Barnes
from xda.methods.base import Method
from xda.methods.base import registered as _registered
from xda.methods.cressman import Cressman
from xda.methods.denkf import DEnKF
from xda.methods.eakf import EAKF
from xda.methods.enkf import EnKF
from xda.methods.enkf_n import EnKFN
from xda.methods.enoi import EnOI
from xda.methods.ensemble import EnsembleFilter
from xda.methods.etkf import ETKF
from xda.methods.hybrid import Hybrid
from xda.methods.letkf import LETKF
from xda.methods.local_pf import LocalPF
from xda.methods.oi import OI
from xda.methods.var3d import Var3D
from xda.observations.operators import Operator

if TYPE_CHECKING:
    from xda import diagnostics, models
    from xda.cycling.external.program import Program
    from xda.cycling.inversion import invert
    from xda.cycling.loop import cycle, smooth
    from xda.methods.enks import ES, EnKS
    from xda.methods.esmda import ESMDA, InverseES
    from xda.methods.ienks import IEnKS
    from xda.methods.ies import IES
    from xda.methods.kalman import EKF, KF, UKF
    from xda.methods.kalman_smoothers import RTS, FixedLag, TwoFilter
    from xda.methods.nudging import Nudging
    from xda.methods.particle_filter import ParticleFilter, WeightedEnKF
    from xda.methods.particle_flow import ParticleFlow
    from xda.methods.reduced_rank import RRSQRT, SEEK
    from xda.methods.var4d import EnVar4D, Representer, Var4D, WeakVar4D

__version__ = "0.1.0"
__all__ = [
    "EAKF",
    "EKF",
    "ES",
    "ESMDA",
    "ETKF",
    "IES",
    "KF",
    "LETKF",
    "OI",
    "RRSQRT",
    "RTS",
    "SEEK",
    "UKF",
    "Barnes",
    "Covariance",
    "Cressman",
    "DEnKF",
    "EnKF",
    "EnKFN",
    "EnKS",
    "EnOI",
    "EnVar4D",
    "EnsembleFilter",
    "ErrorCorrelation",
    "FixedLag",
    "Hybrid",
    "IEnKS",
    "InverseES",
    "LocalPF",
    "Localization",
    "Method",
    "Nudging",
    "Operator",
    "ParticleFilter",
    "ParticleFlow",
    "Program",
    "Representer",
    "TwoFilter",
    "Var3D",
    "Var4D",
    "WeakVar4D",
    "WeightedEnKF",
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

# These and the methods in time are loaded when first used, so that an analysis starts sooner.
_HOMES = {
    "Program": "xda.cycling.external.program",
    "cycle": "xda.cycling.loop",
    "smooth": "xda.cycling.loop",
    "invert": "xda.cycling.inversion",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name in ("diagnostics", "models"):
        return importlib.import_module(f"xda.{name}")
    if name in __all__:
        return next(
            kind
            for kind in _registered()
            if kind.__name__ == name and kind.__module__.startswith("xda.")
        )
    raise AttributeError(f"module 'xda' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
