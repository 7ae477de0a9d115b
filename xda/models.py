"""Small models with their tangents and adjoints, and tools for twin experiments."""

from xda.dynamics.models.automatic import JaxModel
from xda.dynamics.models.checking import check_adjoint
from xda.dynamics.models.linear import Advection, Linear
from xda.dynamics.models.lorenz import Lorenz63, Lorenz96
from xda.dynamics.models.noise import Stochastic, perturb
from xda.dynamics.models.twin import Twin
from xda.dynamics.models.vorticity import BarotropicVorticity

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
