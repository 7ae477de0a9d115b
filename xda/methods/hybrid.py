"""A weighted sum of a localized ensemble covariance and an analytic one."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import xarray as xr

from xda.arrays import Floats
from xda.covariance.analytic import Covariance
from xda.covariance.base import BackgroundCovariance
from xda.covariance.ensemble import EnsembleCovariance
from xda.errors import XdaError
from xda.kernels.members import centred
from xda.methods.dual import DualMethod
from xda.methods.families import Inflated, Localized
from xda.observations.table import Observations
from xda.options import AUTO, check_number, is_auto


@dataclass(frozen=True, kw_only=True)
class Hybrid(Localized, Inflated, DualMethod):
    """The hybrid of an ensemble and an analytic covariance (Hamill and Snyder 2000).

    B = w (taper ∘ ensemble covariance) + (1 − w) D^½ C D^½. The mean gets this gain, and the
    anomalies half of it (Sakov and Oke 2008). Variables that are not observed move through the
    ensemble's part alone.

    Parameters
    ----------
    ensemble_weight : float or str
        w, from 0 to 1. "auto" estimates it.
    ensemble : xarray.Dataset or xarray.DataArray, optional
        Static members for a single background, on its grid. Their mean does not matter.

    Examples
    --------
    One point away the taper is 5/24, and the analytic correlation exp(−1/2).

    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> hybrid = xda.Hybrid(ensemble_weight=0.5, radius=2, length_scale=1, background_error=1)
    >>> ds.xda.analyze(obs, hybrid).t.mean("member").values.round(3)
    array([1.   , 0.407])
    """

    name: ClassVar[str] = "hybrid"
    _reports_iterations: ClassVar[bool] = True

    ensemble_weight: float | str = AUTO
    ensemble: xr.Dataset | xr.DataArray | None = None

    def __post_init__(self) -> None:
        if not is_auto(self.ensemble_weight):
            check_number(self.ensemble_weight, "ensemble_weight", most=1)
        if self._is_whole and not isinstance(self.background_error, Covariance):
            raise XdaError(
                "The background_error of hybrid is its analytic part. Give static members as "
                'ensemble=, or the whole sum of covariances to method="3dvar".'
            )
        super().__post_init__()
        self._localization._check_on_covariance()
        if self.ensemble is not None:
            self._check_static()

    @cached_property
    def _covariance(self) -> BackgroundCovariance:
        weight = float(self._known("ensemble_weight"))
        return (
            weight * EnsembleCovariance(self.ensemble, self._localization)
            + (1 - weight) * self._stated
        )

    @property
    def _states_errors(self) -> bool:
        return self.ensemble is not None

    def _advise(self, observations: Observations) -> None:
        """Half the gain keeps the members' spread."""

    def _innovations(self, observations: Observations) -> Floats:
        return observations.departure[:, None] - centred(observations.predicted) / 2
