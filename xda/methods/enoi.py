"""Ensemble optimal interpolation."""

from dataclasses import dataclass
from typing import ClassVar

import xarray as xr

from xda.arrays import Floats, Integers
from xda.covariance.base import BackgroundCovariance
from xda.covariance.ensemble import EnsembleCovariance
from xda.errors import XdaError
from xda.kernels.members import moments_in_turn
from xda.methods.letkf import LETKF
from xda.observations.table import Observations
from xda.state.block import Block, Layer


@dataclass(frozen=True, kw_only=True)
class EnOI(LETKF):
    """One background, updated with the covariance of a static ensemble (Evensen 2003).

    Its increment is that of the `LETKF`'s mean, X w, and `inflation` scales the static anomalies X.

    Parameters
    ----------
    ensemble : xarray.Dataset or xarray.DataArray
        The static members, on the background's grid. Their mean does not matter.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> ds.mean("member").xda.analyze(obs, xda.EnOI(ensemble=ds, radius=2)).t.values.round(3)
    array([1.   , 0.345])
    """

    name: ClassVar[str] = "enoi"
    _always_localized: ClassVar[bool] = True

    ensemble: xr.Dataset | xr.DataArray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ensemble is None:
            raise XdaError("enoi needs ensemble=, a Dataset of static members (--ensemble FILE).")
        self._check_static()

    @property
    def _covariance(self) -> BackgroundCovariance:
        return EnsembleCovariance(self.ensemble, self._localization)

    def _update(self, block: Block, observations: Observations) -> None:
        super()._update(block, observations)
        for each in block.fields:
            if each.diagnosis is not None:
                each.diagnosis.error[:] = moments_in_turn(each.ensemble.values)[1]

    def _add_transformed(self, layer: Layer, tiles: Integers, transforms: Floats) -> None:
        layer.transform(tiles, transforms.mean(axis=2, keepdims=True))
        if layer.diagnosed:  # else nobody looks at the static members again
            layer.ensemble.transform(tiles, transforms)

    def _add_increments(self, layer: Layer, tiles: Integers, increments: Floats) -> None:
        layer.add(tiles, increments.mean(axis=2, keepdims=True))
        if layer.diagnosed:
            layer.ensemble.add(tiles, increments)
