"""The observations of an inverse problem, which need no position unless it is localized."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Floats
from xda.errors import XdaError, listing
from xda.grids.space import Space
from xda.io import Source, collect_observations
from xda.io.request import expected_by
from xda.methods import Method
from xda.observations.innovations import Innovations
from xda.observations.matching import Matched, check_errors, match
from xda.observations.plausibility import report_dropped
from xda.observations.positions import horizontal_position
from xda.observations.quality import chosen_checks
from xda.observations.status import Status, flag, is_used
from xda.pipeline.screening import Observed, Outcome, Screening, screen
from xda.state.space import StateSpace

_CHECKS = ("range", "background", "soften")


def read_table(obs: Source, background: StateSpace, method: Method, local: bool) -> Matched:
    """Observations of the prior's own variables are converted to their units."""
    _checks(method)
    table = _collect(_with_variable(obs), background, local)
    names = map(str, pd.unique(table.variables["variable"].values))
    predicted = [name for name in names if name not in background.layouts]
    matched = match(table, background, predicted, method.obs_error)
    if local:
        position = horizontal_position(matched, background)
        flag(matched.status, np.isnan(np.sum(position, axis=0)), Status.INVALID_POSITION)
    check_errors(matched, is_used(matched.status))
    report_dropped(matched.status)
    return matched


def screened(matched: Matched, background: StateSpace, method: Method, Y: Floats) -> Outcome:
    """The observations' fate, given their predictions Y (row, member)."""
    count = len(matched.value)
    rows, zeros = np.arange(count), np.zeros(count, np.int64)
    table = Innovations(
        row=rows,
        variable=matched.variable,
        slot=zeros,
        cell=rows,
        layer=zeros,
        points=np.zeros((count, 3)),
        value=matched.value,
        error=matched.error,
        background=Y,
        extras={},
        names=matched.names,
    )
    own = [name for name in matched.names if name in background.layouts]
    attributes = {name: background.dataset.variables[name].attrs for name in own}
    screening = Screening(table, matched.status, Space(), rows, attributes, advise=False)
    plain = method._with(qc=_checks(method), transforms=None)  # those concern the parameters
    return screen(plain, screening, Observed(Y))[0]


def _checks(method: Method) -> dict[str, Any]:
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


def _collect(obs: Source, background: StateSpace, local: bool) -> xr.Dataset:
    """A wide table observes the prior's variables if it has any, and else whatever it holds."""
    expected, unmatched = expected_by(background, ()), None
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
