"""The stochastic ensemble Kalman filter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.covariance.observation_errors import ObservationErrors
from xda.errors import XdaError
from xda.methods.gain import GainFilter
from xda.observations.table import Observations
from xda.options import check_count, check_number
from xda.state.space import StateSpace


@dataclass(frozen=True, kw_only=True)
class EnKF(GainFilter):
    """The ensemble Kalman filter with perturbed observations (Burgers et al. 1998).

    Each member x becomes x + K (y + e − H x). The perturbations e are centred, and depend on `seed`
    and the observation's row alone.

    Parameters
    ----------
    groups : int
        Split the members in order into so many groups, and update each with the others' covariance
        (Houtekamer and Mitchell 1998).
    perturbation : float
        Multiplies the perturbations. With 1 the analysis variance is unbiased; DAPPER takes
        √(N / (N − 1)) for N members.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> ds.xda.analyze(obs, xda.EnKF(radius=2)).t.mean("member").values.round(3)
    array([1.   , 0.345])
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

    @property
    def _prepares_by_row(self) -> bool:
        """The perturbations of all rows come from one stream."""
        return False

    def _check(self, count: int, background: StateSpace) -> None:
        super()._check(count, background)
        members = background.members
        if self.groups > 1 and (self.groups > members or members + -members // self.groups < 2):
            raise XdaError(
                f"{members} members cannot form {self.groups} groups that each leave two others. "
                "Use fewer groups, or more members."
            )

    def _innovations(self, observations: Observations) -> Floats:
        shape = (int(observations.row.max()) + 1, observations.predicted.shape[1])
        noise = np.random.default_rng(self.seed).standard_normal(shape)[observations.row]
        noise = self.perturbation * (noise - noise.mean(axis=1, keepdims=True))
        R = ObservationErrors.of(self.obs_correlation, observations)
        return observations.value[:, None] + R.colour(noise) - observations.predicted
