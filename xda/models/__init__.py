"""Small models with their tangents and adjoints, and tools for twin experiments."""

from xda.models.derivatives import JaxModel, check_adjoint
from xda.models.linear import Advection, Linear
from xda.models.noise import Stochastic, perturb
from xda.models.nonlinear import BarotropicVorticity, Lorenz63, Lorenz96
from xda.models.twin import Twin

__all__ = [
    "Advection",
    "BarotropicVorticity",
    "JaxModel",
    "Linear",
    "Lorenz63",
    "Lorenz96",
    "Stochastic",
    "Twin",
    "check_adjoint",
    "perturb",
]
