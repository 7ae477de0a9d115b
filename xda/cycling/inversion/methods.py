"""The options of the methods that `invert` takes."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np

from xda import lengths
from xda.covariance.tapers import Taper
from xda.cycling.inversion.gauss_newton import minimize
from xda.cycling.inversion.problem import Problem, Solution
from xda.cycling.inversion.tempering import assimilate_repeatedly
from xda.errors import XdaError
from xda.methods import Method
from xda.methods.letkf import LETKF
from xda.options import check_count, check_number


@dataclass(frozen=True, kw_only=True)
class InverseMethod(Method):
    """A method that runs the forward model, or H, again on its own result."""

    _ensemble: ClassVar[bool] = True

    @abstractmethod
    def _solve(self, problem: Problem) -> Solution: ...

    def _refuse(self, *_: object) -> NoReturn:
        raise XdaError(f"{self.name} needs a model. Pass it to xda.invert or xda.cycle.")

    _check = _prepare = _select = _update = _refuse  # type: ignore[assignment]


@dataclass(frozen=True, kw_only=True)
class Smoother(InverseMethod):
    """Observations of an inverse problem are seldom local, so localization must be asked for.

    radius: where the weight reaches zero. "auto" estimates it; None means no localization.
    taper: "gaspari_cohn", "gaussian", "boxcar", or a function of distance / radius.
    """

    radius: lengths.Length | None = None
    taper: Taper = "gaspari_cohn"

    def __post_init__(self) -> None:
        super().__post_init__()
        LETKF(radius=self.radius, taper=self.taper)  # checks them


@dataclass(frozen=True, kw_only=True)
class ES(Smoother):
    """One EnKF update with all observations (van Leeuwen and Evensen 1996)."""

    name: ClassVar[str] = "es"

    def _solve(self, problem: Problem) -> Solution:
        return assimilate_repeatedly(problem, [1.0])


@dataclass(frozen=True, kw_only=True)
class ESMDA(Smoother):
    """Several EnKF updates, each with the error variances times α (Emerick and Reynolds 2013).

    steps: how many updates, or their α in order. These are scaled so that Σ 1 / α = 1.
    """

    name: ClassVar[str] = "esmda"

    steps: int | Sequence[float] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.steps) != 1 or not np.size(self.steps):
            check_count(self.steps, "steps")
        for factor in np.ravel(self.steps):
            check_number(factor, "Each of steps", "a factor on the error variances")

    def _solve(self, problem: Problem) -> Solution:
        given = np.asarray(self.steps)
        factors = given.astype(float) if given.ndim else np.ones(int(given))
        return assimilate_repeatedly(problem, list(factors * np.sum(1 / factors)))


@dataclass(frozen=True, kw_only=True)
class Iterative(InverseMethod):
    """When to stop.

    max_iterations: the most runs of the ensemble, after the prior's.
    tolerance: stop when a further step would move the members by this share of their spread.
    """

    max_iterations: int = 20
    tolerance: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.max_iterations, "max_iterations")
        check_number(self.tolerance, "tolerance", "a share of the posterior's spread")


@dataclass(frozen=True, kw_only=True)
class IES(Smoother, Iterative):
    """Ensemble randomized maximum likelihood in the ensemble's subspace (Raanes et al. 2019).

    step: the first and longest share of a Gauss-Newton step. Shorter ones are taken as needed.
    """

    name: ClassVar[str] = "ies"
    _perturbed: ClassVar[bool] = True

    step: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.step, "step")
        check_number(self.step, "step", "a share of the Gauss-Newton step", most=1)

    def _solve(self, problem: Problem) -> Solution:
        return minimize(
            problem,
            perturbed=self._perturbed,
            step=self.step,
            max_iterations=self.max_iterations,
            tolerance=self.tolerance,
        )
