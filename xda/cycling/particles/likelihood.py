"""How probable one time's observations are for each member."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.cycling.batch import Batch
from xda.errors import XdaError

# From H(x) (member, obs) and the table's rows to log densities, on (member, obs) or (member).
Likelihood: TypeAlias = Callable[[xr.DataArray, xr.Dataset], Any]


def log_likelihood(likelihood: Likelihood | None, batch: Batch, x: Floats) -> Floats:
    """(member,)."""
    predicted = batch.observe(x)
    if likelihood is None:
        squares = ((predicted - batch.value) / batch.error) ** 2
        total: Floats = -0.5 * (squares + np.log(2 * np.pi * batch.error**2)).sum(axis=1)
    else:
        total = _called(likelihood, batch, predicted)
    if not (total < np.inf).all():
        raise XdaError(
            f"The likelihood is NaN or +inf for some members at time {batch.operator.step.time}. "
            "It and the operators must hold for every state; give -inf for an impossible one."
        )
    return total


def _called(likelihood: Likelihood, batch: Batch, predicted: Floats) -> Floats:
    member, table = batch.operator.space.member, batch.operator.observer.matched.table
    rows = table.isel(obs=batch.rows).assign(value=("obs", batch.value), error=("obs", batch.error))
    answer = likelihood(xr.DataArray(predicted, dims=(member, "obs")), rows.copy(deep=True))
    if isinstance(answer, xr.DataArray):
        answer = answer.transpose(member, ...) if member in answer.dims else None
    values = np.asarray(answer)
    if values.shape not in (predicted.shape, predicted.shape[:1]) or values.dtype.kind not in "iuf":
        raise XdaError(
            f"likelihood must give log densities on ({member}, obs) or on ({member}), of the shape "
            f"{predicted.shape} or {predicted.shape[:1]}; got {values.shape}."
        )
    return values.reshape(len(predicted), -1).sum(axis=1, dtype=np.float64)  # type: ignore[no-any-return]
