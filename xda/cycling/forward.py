"""The inputs of an inverse problem: the forward model, and observations that need no position."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats
from xda.covariance.observation_errors import (
    ErrorCorrelation,
    checked_correlation,
    with_error_groups,
)
from xda.errors import XdaError, listing
from xda.io.collect import Source, collect_observations
from xda.io.request import expected_by
from xda.methods.base import Method
from xda.observations.matching import check_errors, match
from xda.observations.plausibility import report_dropped
from xda.observations.positions import (
    horizontal_position,
    scaled_columns,
    schedule,
)
from xda.observations.quality import chosen_checks
from xda.observations.table import Observations, Status, flag
from xda.state.space import StateSpace

_CHECKS = ("range", "background", "soften")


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
            order = theirs.get_indexer(ours)  # type: ignore[union-attr]
            ran = xr.Variable([self.member], order >= 0)  # one that is left out has failed
            result = result.isel({self.member: order}).where(ran)
        for dim in (dim for dim in result.dims if dim != self.member and dim in result.indexes):
            column = self.table.get("reported_obs" if dim == "obs" else dim)
            labels = result.indexes[dim]
            if column is not None and labels.is_unique and column.size == len(labels):
                order = labels.get_indexer(pd.Index(column.values))
                result = result.isel({dim: order}) if (order >= 0).all() else result
        return result.transpose(self.member, ...).values


def read_table(
    obs: Source | Observations, background: StateSpace, method: Method, local: bool
) -> Observations:
    """Observations of the prior's own variables are converted to their units."""
    checks_for(method)
    if not isinstance(table := obs, Observations):
        source = _collect(_with_variable(table), background, local, method._table_columns)
        names = map(str, pd.unique(source.variables["variable"].values))
        table = match(
            source,
            background,
            [name for name in names if name not in background.layouts],
            method.obs_error,
        )
    table = with_error_groups(method._obs_correlation, _placed(table, background, method, local))
    check_errors(table)
    report_dropped(table.status)
    return table


def _placed(
    table: Observations, background: StateSpace, method: Method, local: bool
) -> Observations:
    """With what the localization needs. Correlated errors may need positions too."""
    errors = checked_correlation(method._obs_correlation)
    if not (local or (isinstance(errors, ErrorCorrelation) and errors.length_scale is not None)):
        return table.assign(points=np.zeros((len(table), 3)))
    if not background.layouts:
        raise XdaError(
            "The length_scale of obs_correlation needs positions, and the prior has none to "
            "measure them by. Give the correlation as a matrix, or by groups."
        )
    position, needs = horizontal_position(table, background), method._needs
    flag(table.status, np.isnan(np.sum(position, axis=0)), Status.INVALID_POSITION)
    timing = schedule(
        table, background.times, None, needs.time_scale and f"{needs.time_scale} needs times"
    )
    table = table.assign(points=background.space.points(*position), elapsed=timing.elapsed)
    return table.assign(**scaled_columns(needs, table, background))


def checks_for(method: Method) -> dict[str, Any]:
    checks = chosen_checks(method.qc)
    spatial = [name for name in checks if name not in _CHECKS]
    if spatial and method.qc is not True:
        raise XdaError(
            f"invert takes no observation for a point value, so qc cannot have {listing(spatial)}. "
            f"Choose from {listing(_CHECKS)}."
        )
    return {name: setting for name, setting in checks.items() if name in _CHECKS}


def _with_variable(obs: Source) -> Source:
    """A column `value` is what was observed, whatever other numbers stand beside it."""
    if isinstance(obs, pd.DataFrame | xr.Dataset) and "value" in obs and "variable" not in obs:
        return obs.assign(variable="value")
    return obs


def _data_among_positions(table: xr.Dataset) -> str | None:
    """A column that was read as a position, though it is what was observed."""
    observed = set(np.unique(table["variable"].values))
    suspects = [name for name in ("y", "pressure", "depth", "height") if name in table]
    for name in suspects:
        if f"{name}_error" in {*observed, *table.variables} or (name == "y" and "x" not in table):
            return name
    if suspects and observed == {"t"} and np.isnan(table["error"].values).all():
        raise XdaError(
            f"Either 't' or {suspects[0]!r} could be what was observed. Name that column 'value'."
        )
    return None


def _collect(obs: Source, background: StateSpace, local: bool, riding: Sequence[str]) -> xr.Dataset:
    """A wide table observes the prior's variables if it has any, and else whatever it holds."""
    expected, unmatched = expected_by(background, (), riding), None
    attempts: list[tuple[Mapping[str, str], str | None]] = [({"value": ""}, None), ({}, None)]
    attempts = [(expected.variables, None)] * bool(expected.variables) + attempts
    # With no position to give, a column y is no coordinate.
    for known, named in attempts if local else [*attempts, ({}, "y")]:
        wanted = replace(expected, variables=known)
        try:
            table = collect_observations(obs, wanted, variables=named, needs_position=local)
        except XdaError as error:
            if not (named or str(error).startswith(("No column of", "Found no observed"))):
                raise
            unmatched = unmatched if named else error
            continue
        data = None if local or known or named else _data_among_positions(table)
        if data is None:
            return table
        return collect_observations(obs, wanted, variables=data, needs_position=False)
    raise unmatched or XdaError("Give the observations a column 'value'.")
