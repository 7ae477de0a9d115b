"""Localization of a labelled ensemble, through the pipeline."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Floats, Integers
from xda.covariance.tapers import Taper
from xda.cycling.inversion.localization import Localization, Prescribed
from xda.cycling.inversion.packing import Packing
from xda.observations.matching import Matched
from xda.pipeline import pipeline
from xda.pipeline.estimation import estimate
from xda.pipeline.plan import make_plan
from xda.pipeline.tasks import Tasks
from xda.state.space import StateSpace, recognise

_NAME = "predicted"
_POSITION = ("lat", "lon", "x", "y", "z", "height")


@dataclass(frozen=True)
class Gridded(Localization):
    packing: Packing
    table: xr.Dataset  # of positions: S and D hold the rest

    @classmethod
    def of(
        cls,
        packing: Packing,
        background: StateSpace,
        matched: Matched,
        rows: Integers,
        radius: lengths.Length,
        taper: Taper,
    ) -> "Gridded":
        table = matched.table[[name for name in _POSITION if name in matched.table]].isel(obs=rows)
        same = {"variable": _NAME, "value": 0.0, "error": 1.0}
        if background.times is not None and background.times.size > 1:  # all are one analysis
            same["time"] = background.dataset.variables[background.times.name].values.flat[0]
        table = table.assign({key: ("obs", np.full(len(rows), each)) for key, each in same.items()})
        draft = cls(np.empty((0, 3)), background.space, radius, taper, packing, table)
        zeros = np.zeros((len(rows), background.members))
        plan = make_plan(background, table, draft._for_pipeline(zeros, zeros))
        radius = estimate(Tasks(), plan).get("radius", radius)
        return replace(draft, points=plan.placement.points, radius=radius)

    def _for_pipeline(self, S: Floats, D: Floats) -> Prescribed:
        # H(x) is not used. This one, with no innovation and some spread, draws no advice.
        operators = {_NAME: np.repeat(np.linspace(-1, 1, S.shape[1])[:, None], len(S), axis=1)}
        return self.method(S, D, variables=self.packing.names, operators=operators, times="joint")

    def updated(self, X: Floats, members: Integers, S: Floats, D: Floats) -> Floats:
        background = recognise(self.packing.labelled(X, members, plain=True))
        plan = make_plan(background, self.table, self._for_pipeline(S, D))
        return self.packing.matrix(pipeline.run_plan(Tasks(), plan, {}, False).state, plain=True)
