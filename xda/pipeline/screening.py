"""From H(x) to the evidence for each separate analysis."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xda.arrays import Floats, Integers
from xda.covariance.transforms import chosen_transforms
from xda.grids.space import Space
from xda.kernels.search import LEAF
from xda.kernels.tiles import spatial_order
from xda.methods import Method
from xda.methods.block import Evidence
from xda.observations import plausibility
from xda.observations.innovations import Innovations
from xda.observations.quality import Control, chosen_checks
from xda.observations.ranges import checked_limits, possible_range
from xda.observations.schedule import EVERY_TIME
from xda.observations.status import Status, flag, is_used
from xda.pipeline.targets import check_not_negative


class Case(NamedTuple):
    """One analysis: of a background time, and of one variable or (None) all."""

    slot: int
    variable: str | None


class Outcome(NamedTuple):
    """For each row of the table."""

    status: Integers
    error: Floats
    mean: Floats
    spread: Floats  # of the members, or else the background error that the method assumes
    members: Floats | None = None  # H(x) itself, if it is to be saved


@dataclass(frozen=True)
class Screening:
    """All that screening needs and that is known before any field is read."""

    table: Innovations  # every row, with no background yet
    status: Integers
    space: Space
    identity: Integers
    attributes: Mapping[str, Mapping[Any, Any]]  # of the observed variables
    advise: bool = True  # whether to warn of suspicious innovations


class Observed(NamedTuple):
    """H, for each row of the table."""

    background: Floats  # (row, member)
    fields: Sequence[Floats] = ()  # (row, 1) for each of the method's `_fields_at_observations`
    static: Floats | None = None  # (row, member) of a static ensemble
    inputs: Mapping[str, Floats] = {}  # further extras, for a method that linearizes operators


def screen(
    method: Method, screening: Screening, observed: Observed, earlier: Outcome | None = None
) -> tuple[Outcome, Innovations]:
    """Drop what cannot be used or fails a check. A later pass keeps the `earlier` verdicts."""
    status = screening.status.copy() if earlier is None else earlier.status.copy()
    status[status == Status.SUPEROBBED] = Status.USED
    mean, spread = moments(observed.background)
    flag(status, ~np.isfinite(mean), Status.MASKED)
    found = _beside(method, screening.table, observed, status)
    if found.states_variance and (found.static is not None or "background_error" in found.extras):
        spread = np.sqrt(found.variance)
    found = found if is_used(status).all() else found.take(np.flatnonzero(is_used(status)))
    advise = earlier is None and screening.advise
    mixed_up = advise and (plausibility.check_land(found) or plausibility.check_units(found))
    checks = chosen_checks(method.qc)
    checks = {name: each for name, each in checks.items() if earlier is None or name == "superob"}
    stated, limits = screening.table.value, _limits(found, screening.attributes, checks)
    found = _transformed(method, found, status)
    if checks:
        found = Control(checks, screening.space, limits, screening.identity, stated)(found, status)
    if earlier is None:
        plausibility.report_dropped(status, screening.status)
    if advise and method._needs_errors and not mixed_up:
        plausibility.check_spread(found)
    error = screening.table.error.copy()
    plain = np.array([name not in (method.transforms or ()) for name in found.names], bool)
    softened = (status[found.row] == Status.SOFTENED) & plain[found.variable]
    error[found.row[softened]] = found.error[softened]
    return Outcome(status, error, mean, spread), found


def _beside(
    method: Method, table: Innovations, observed: Observed, status: Integers
) -> Innovations:
    extras = {**table.extras, **observed.inputs}
    for option, values in zip(method._fields_at_observations(), observed.fields, strict=True):
        if option == "background_error":
            check_not_negative(option, values)
        extras[option] = values[:, 0]
        flag(status, np.isnan(extras[option]), Status.MASKED)
    if observed.static is not None:
        flag(status, ~np.isfinite(observed.static.sum(axis=1)), Status.MASKED)
    found = replace(table, background=observed.background, extras=extras, static=observed.static)
    return replace(found, ensemble_weight=method._ensemble_share)


def _transformed(method: Method, found: Innovations, status: Integers) -> Innovations:
    """Errors follow by the slope at the observed value."""
    transforms = chosen_transforms(method.transforms)
    if not transforms.keys() & set(found.names):
        return found
    found = found.take(np.arange(len(found)))  # a copy
    ensembles = [found.background, *([] if found.static is None else [found.static])]
    with np.errstate(all="ignore"):
        for name in transforms.keys() & set(found.names):
            rows, transform = found.variable == found.names.index(name), transforms[name]
            found.error[rows] *= transform.slope(found.value[rows])
            for values in (found.value, *ensembles):
                values[rows] = transform.forward(values[rows])
        possible = np.isfinite(found.value + sum(each.sum(axis=1) for each in ensembles))
    flag(status, found.row[~possible], Status.OUT_OF_RANGE)
    return found.take(np.flatnonzero(possible))


def moments(values: Floats) -> tuple[Floats, Floats]:
    """Mean and spread of (observation, member), a part at a time to save memory."""
    mean, spread = values.mean(axis=1), np.full(len(values), np.nan)
    for first in range(0, len(values) if values.shape[1] > 1 else 0, 8192):
        spread[first : first + 8192] = values[first : first + 8192].std(axis=1, ddof=1)
    return mean, spread


def _limits(
    found: Innovations, attributes: Mapping[str, Mapping[Any, Any]], checks: Mapping[str, Any]
) -> dict[str, tuple[float, float]]:
    if "range" not in checks:
        return {}
    limits = {}
    for code in np.unique(found.variable):
        typical = float(np.median(found.background[found.variable == code, 0]))
        limits[found.names[code]] = possible_range(attributes.get(found.names[code], {}), typical)
    return limits | checked_limits(checks["range"], "qc 'range'")


def rows_by_case(found: Innovations, cases: Sequence[Case]) -> Iterator[tuple[Case, Integers]]:
    for case in cases:
        chosen = np.ones(len(found), bool)
        if case.slot != EVERY_TIME:
            chosen &= (found.slot == case.slot) | (found.slot == EVERY_TIME)
        if case.variable is not None:
            chosen &= found.variable == found.names.index(case.variable)
        if chosen.any():
            yield case, np.flatnonzero(chosen)


def prepare(
    method: Method, found: Innovations, cases: Sequence[Case], space: Space, diagnosed: bool
) -> dict[Case, Evidence]:
    """The evidence for each case that has observations."""
    evidence = {}
    for case, rows in rows_by_case(found, cases):
        own = found.take(rows[spatial_order(found.points[rows], LEAF)])
        bare = Evidence(own.points, own.row, space.wrap, diagnosed=diagnosed)
        evidence[case] = method._prepare(own, bare, space)
    return evidence
