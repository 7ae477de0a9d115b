"""Small models with their tangents and adjoints, and tools for twin experiments."""

from xda.models.automatic import JaxModel
from xda.models.checking import check_adjoint
from xda.models.linear import Advection, Linear
from xda.models.lorenz import Lorenz63, Lorenz96
from xda.models.noise import Stochastic, perturb
from xda.models.twin import Twin
from xda.models.vorticity import BarotropicVorticity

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
