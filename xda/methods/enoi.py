"""Ensemble optimal interpolation."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import xarray as xr

from xda.arrays import Floats, Integers
from xda.errors import XdaError
from xda.methods.block import Block, Evidence, Layer
from xda.methods.localized import LocalizedMethod


@dataclass(frozen=True, kw_only=True)
class EnOI(LocalizedMethod):
    """One background, updated with the covariance of a static ensemble (Evensen 2003).

    Its increment is that of the LETKF's mean, and `inflation` scales the static anomalies.

    ensemble: the static members, on the background's grid. Their mean does not matter.
    """

    name: ClassVar[str] = "enoi"

    ensemble: xr.Dataset | xr.DataArray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ensemble is None:
            raise XdaError("enoi needs ensemble=, a Dataset of static members (--ensemble FILE).")
        if (
            self.additive is not None
            or self.rtpp
            or self.rtps
            or self.rotate
            or self._inflation_varies
        ):
            raise XdaError(
                "enoi returns no members, so additive, rtpp, rtps and rotate do not apply, and "
                "inflation is one number. Leave them out."
            )

    def _static_ensemble(self) -> xr.Dataset | xr.DataArray | None:
        return self.ensemble

    def _update(self, block: Block, evidence: Evidence) -> None:
        fields = [
            replace(each, values=each.values[1:], mean=each.values[:1]) for each in block.fields
        ]
        super()._update(replace(block, fields=fields, static=0), evidence)
        for each in fields:
            if each.diagnosis is not None:
                each.diagnosis.error[:] = each.values.std(axis=0, ddof=1, dtype=np.float64)

    def _add(self, part: Layer, tiles: Integers, change: Floats, widening: Floats | None) -> None:
        single = [
            (replace(each, values=each.mean), rows)
            for each, rows in part.parts
            if each.mean is not None
        ]
        Layer(single, part.place).add(tiles, change.mean(axis=2, keepdims=True))
        if part.diagnosed or not single:  # else nobody looks at the members again
            super()._add(part, tiles, change, widening)
