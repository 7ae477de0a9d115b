"""Running the user's forward model, and telling a member's failure from a mistake."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats
from xda.errors import XdaError


@dataclass
class Forward:
    function: Callable[[xr.Dataset], Any]
    member: Hashable
    table: xr.Dataset  # of the observations
    error: Exception | None = None  # the first that a run of one member raised

    def __call__(self, ensemble: xr.Dataset) -> Floats:
        """(observation, member). After an exception each member runs alone; NaN where it raises."""
        count = ensemble.sizes[self.member]
        try:
            result = self._run(ensemble)
        except Exception as error:
            if count == 1:
                self.error = self.error or error
                return np.full((self.table.sizes["obs"], 1), np.nan)
            return np.hstack([self(ensemble.isel({self.member: [i]})) for i in range(count)])
        return self._matrix(result, ensemble)

    def _run(self, ensemble: xr.Dataset) -> Any:
        result = self.function(ensemble.copy(deep=True))  # it may write into what it is given
        return result.compute() if isinstance(result, xr.DataArray) else result

    def _matrix(self, result: Any, ensemble: xr.Dataset) -> Floats:
        shape = ensemble.sizes[self.member], self.table.sizes["obs"]
        given = dict(result.sizes) if isinstance(result, xr.DataArray) else None
        if isinstance(result, xr.DataArray):
            result = self._in_order(result, ensemble) if self.member in result.dims else None
        values = np.asarray(result if isinstance(result, np.ndarray | list) else ())
        values = values[:, None] if values.ndim == 1 else values
        if values.shape != shape or values.dtype.kind not in "iuf":
            got = given or getattr(result, "shape", result)
            raise XdaError(
                f"forward must return a DataArray of numbers with sizes ({self.member}: "
                f"{shape[0]}, obs: {shape[1]}): one for each member that it is given and each row "
                f"of the observations' long form; got {got!r:.200}."
            )
        return values.T.astype(np.float64)

    def _in_order(self, result: xr.DataArray, ensemble: xr.Dataset) -> Floats:
        ours, theirs = ensemble.indexes.get(self.member), result.indexes.get(self.member)
        labelled = ours is not None and theirs is not None and theirs.is_unique and ours.is_unique
        if labelled and theirs.isin(ours).all():  # type: ignore[union-attr]
            result = result.reindex({self.member: ours})  # one that is left out has failed
        for dim in (dim for dim in result.indexes if dim != self.member):
            column = self.table.get("reported_obs" if dim == "obs" else dim)
            labels = result.indexes[dim]
            if column is not None and labels.is_unique and column.size == len(labels):
                order = labels.get_indexer(pd.Index(column.values))
                result = result.isel({dim: order}) if (order >= 0).all() else result
        return result.transpose(self.member, ...).values
