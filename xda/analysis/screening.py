"""From H(x) to the evidence for each separate analysis."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xda.analysis.targets import check_not_negative
from xda.arrays import Floats, Integers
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


class Case(NamedTuple):
    """One analysis: of a background time, and of one variable or (None) all."""

    slot: int
    variable: str | None


class Outcome(NamedTuple):
    """For each row of the table."""

    status: Integers
    error: Floats
    mean: Floats
    spread: Floats


@dataclass(frozen=True)
class Screening:
    """All that screening needs and that is known before any field is read."""

    table: Innovations  # every row, with no background yet
    status: Integers
    space: Space
    identity: Integers
    attributes: Mapping[str, Mapping[Any, Any]]  # of the observed variables


def screen(
    method: Method,
    screening: Screening,
    background: Floats,
    fields: Sequence[Floats],
    earlier: Outcome | None = None,
) -> tuple[Outcome, Innovations]:
    """Drop what cannot be used or fails a check. A later pass keeps the `earlier` verdicts."""
    extras = dict(screening.table.extras)
    status = screening.status.copy() if earlier is None else earlier.status.copy()
    status[status == Status.SUPEROBBED] = Status.USED
    mean, spread = moments(background)
    flag(status, ~np.isfinite(mean), Status.MASKED)
    for option, values in zip(method._fields_at_observations(), fields, strict=True):
        check_not_negative(option, values)
        extras[option] = values[:, 0]
        flag(status, np.isnan(extras[option]), Status.MASKED)
    found = replace(screening.table, background=background, extras=extras)
    found = found if is_used(status).all() else found.take(np.flatnonzero(is_used(status)))
    checks = chosen_checks(method.qc)
    if earlier is None:
        plausibility.check_units(found)
    else:
        checks = {name: size for name, size in checks.items() if name == "superob"}
    if checks:
        limits = _limits(found, screening.attributes, checks)
        found = Control(checks, screening.space, limits, screening.identity)(found, status)
    if earlier is None:
        plausibility.report_dropped(status, screening.status)
    error = screening.table.error.copy()
    error[found.row] = found.error
    return Outcome(status, error, mean, spread), found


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
