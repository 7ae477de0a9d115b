"""The stochastic ensemble Kalman filter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.covariance.observation_errors import ObservationErrors
from xda.errors import XdaError
from xda.methods.gain import GainMethod
from xda.observations.innovations import Innovations
from xda.options import check_count, check_number


@dataclass(frozen=True, kw_only=True)
class EnKF(GainMethod):
    """Each member gets the Kalman update for its own perturbed observations (Burgers et al. 1998).

    The perturbations are centred, and depend on `seed` and the observation's row alone.

    groups: split the members in order into so many groups, and update each with the others'
        covariance (Houtekamer and Mitchell 1998).
    perturbation: multiplies the perturbations. With 1 the analysis variance is unbiased; DAPPER
        takes √(N / (N − 1)) for N members.
    """

    name: ClassVar[str] = "enkf"

    groups: int = 1
    perturbation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.groups, "groups")
        check_number(self.perturbation, "perturbation", "the factor on the perturbations")

    @property
    def _groups(self) -> int:
        return self.groups

    def _check_members(self, members: int) -> None:
        if self.groups > 1 and (self.groups > members or members + -members // self.groups < 2):
            raise XdaError(
                f"{members} members cannot form {self.groups} groups that each leave two others. "
                "Use fewer groups, or more members."
            )

    def _member_innovations(self, found: Innovations, errors: ObservationErrors) -> Floats:
        shape = (int(found.row.max()) + 1, found.background.shape[1])
        noise = np.random.default_rng(self.seed).standard_normal(shape)[found.row]
        noise = self.perturbation * (noise - noise.mean(axis=1, keepdims=True))
        return found.value[:, None] + errors.colour(noise) - found.background
