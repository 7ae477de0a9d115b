"""What the solvers take and give.

N   members
X   (value, N) the ensemble
R   (observation, N) residuals: predicted minus observed, divided by the error
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.cycling.inversion.localization import Localization
from xda.errors import XdaError, warn


@dataclass(frozen=True)
class Problem:
    X: Floats
    R: Floats
    # R for an X that has a column for each of these members; NaN for those whose run fails.
    residuals: Callable[[Floats, Integers], Floats]
    members: Integers  # positions in the prior
    random: np.random.Generator
    localization: Localization | None = None

    def perturbations(self, members: int) -> Floats:
        """Of the observations, centred, in units of their errors."""
        return centred(self.random.standard_normal((len(self.R), members)))


@dataclass
class History:
    cost: list[float] = field(default_factory=list)
    gradient_norm: list[float] = field(default_factory=list)
    converged: bool = True

    def note(self, cost: float, gradient_norm: float) -> None:
        self.cost.append(float(cost))
        self.gradient_norm.append(float(gradient_norm))

    def check(self, name: str, when: str = "") -> None:
        if not self.converged:
            first, last = self.gradient_norm[0], self.gradient_norm[-1]
            warn(
                f"{name} has not converged{when}: after {len(self.cost) - 1} iterations the "
                f"gradient's norm is {last:.2g}, from {first:.2g}. "
                "Raise max_iterations, or if the norm no longer falls, tolerance."
            )

    def figures(self) -> dict[str, float | Floats]:
        histories = {"cost": np.array(self.cost), "gradient_norm": np.array(self.gradient_norm)}
        return {**histories, "converged": self.converged}


@dataclass(frozen=True)
class Solution:
    """With a column for each member that is left."""

    X: Floats
    R: Floats
    members: Integers
    history: History


def centred(values: Floats) -> Floats:
    """Differences from one member make equal members' anomalies exactly zero."""
    values = values - values[..., :1]
    values -= values.mean(axis=-1, keepdims=True)
    return values


def succeeded(R: Floats) -> Booleans:
    return np.asarray(np.isfinite(R).all(axis=0))


def survivors(R: Floats) -> Booleans:
    """As `succeeded`, where the work cannot go on without an ensemble."""
    alive = succeeded(R)
    if alive.sum() < 2:
        raise XdaError(
            f"The forward model failed for {(~alive).sum()} of {len(alive)} members, which leaves "
            "no ensemble. Keep the parameters where it works, with bounds= or transforms=."
        )
    return alive


def refitted(G: Floats, Z: Floats, R: Floats) -> Floats:
    """The slope G of R on Z, corrected. Directions that Z does not span keep theirs."""
    anomalies = centred(Z)
    correction: Floats = (centred(R) - G @ anomalies) @ np.linalg.pinv(anomalies, rtol=1e-10)
    return G + correction
